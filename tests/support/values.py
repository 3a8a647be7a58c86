"""A value's way to a handler and back, without a server."""

from synthorg import App


def taking(annotation):
    def function(value): ...

    function.__annotations__ = {"value": annotation, "return": annotation}
    return App().task(function)


def sent(annotation, value):
    return taking(annotation).prepare(value)._arguments[0]


def arrives(annotation, value):
    handler = taking(annotation)
    return handler.decode_arguments(*handler.prepare(value=value)._arguments)[1]["value"]


def returns(annotation, value):
    handler = taking(annotation)
    return handler._decode(handler._result.write(value))
