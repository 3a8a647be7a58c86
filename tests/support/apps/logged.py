"""An app that sets logging up as $LOGGING says, at import or, with $IN_HOOK, in a hook."""

import logging
import logging.config
import os
import sys

from synthorg import App

app = App()
FORMAT = "APP %(levelname)s %(message)s"


def set_up():
    how = os.environ.get("LOGGING")
    if how == "basic":
        logging.basicConfig(level=logging.DEBUG, format=FORMAT)
    elif how == "level":
        logging.basicConfig(level=logging.DEBUG)
    elif how == "handler":
        handler = logging.StreamHandler(sys.stdout)
        handler.setFormatter(logging.Formatter(FORMAT))
        logging.getLogger("shop").addHandler(handler)
        logging.getLogger().addHandler(logging.FileHandler("shop.log"))
    elif how in ("dict", "dict without handlers"):
        console = {"class": "logging.StreamHandler", "formatter": "own", "filters": ["task"]}
        logging.config.dictConfig(
            {
                "version": 1,
                "filters": {"task": {"()": "synthorg.logs.TaskFilter"}},
                "formatters": {"own": {"format": "APP %(task_id)s %(message)s"}},
                "handlers": {"console": console},
                "root": {"level": "INFO", "handlers": ["console"] if how == "dict" else []},
            }
        )


app.on_startup(set_up) if os.environ.get("IN_HOOK") else set_up()


@app.task(max_attempts=1)
def speak(crash: bool = False):
    logging.info("bare")
    logging.getLogger("shop").debug("detail")
    logging.getLogger("shop").info("sold", extra={"order": 7, "level": {(1,): 2}})
    print("printed")
    if crash:
        os._exit(1)
    raise KeyError("100%s")


app.task(name="speak_pool", max_attempts=1, isolation="pool")(speak.function)
