"""Which tasks a seed stands for, and the limits that they run under."""

import itertools

ROUTING = {
    "rate_limits": {"frontier": {"max_concurrent": 3}},
    "queue_limits": {"paced": {"per_minute": 2400, "burst": 3}},
}
#: The seconds between the ticks of each schedule. The app declares the first.
SCHEDULES = {"declared": 0.7, "put": 1.0}

_PLENTY = 20


def submissions(random):
    """Yield lists of tasks that must be submitted together, for ever."""
    numbers = itertools.count()

    def task(name="work", kwargs=None, **options):
        usual = {"id": f"t{next(numbers)}", "name": name, "max_attempts": _PLENTY}
        return usual | {"kwargs": kwargs or {}} | options

    def nap(longest):
        return {"seconds": round(random.uniform(0, longest), 3)}

    def member(**options):
        name = random.choices(["work", "steps", "broken"], [17, 2, 1])[0]
        return task(name, {} if name == "broken" else {"failures": random.randint(0, 1)}, **options)

    def chain():
        links = [member()]
        for _ in range(random.randint(1, 4)):
            links.append(member(depends_on=[links[-1]["id"]]))
        return links

    def diamond():
        root = member()
        middle = [member(depends_on=[root["id"]]) for _ in range(random.randint(2, 6))]
        needs = random.sample([each["id"] for each in middle], len(middle))
        return [root, *middle, task(depends_on=needs)]

    def keyed():
        number = random.randrange(4)
        key = {"concurrency_key": f"key{number}", "concurrency_limit": 1 + number % 2}
        return [task("work", nap(0.03) | {"failures": n % 2}, **key) for n in range(3)]

    def by_idempotency_key():
        one = task()
        one["idempotency_key"] = one.pop("id")
        return [one]

    weights, makers = zip(
        (50, lambda: [task(priority=random.choice(["low", "normal", "high"]))]),
        (8, lambda: [task("work", nap(0.05), tenant=random.choice("abc"))]),
        (0.4, lambda: [task("work", nap(2))]),
        (5, lambda: [task("thread", nap(0.02))]),
        (6, lambda: [task("work", {"failures": random.randint(1, 2)})]),
        (2, lambda: [task("work", {"failures": 99}, max_attempts=2)]),
        (3, lambda: [task("work", nap(0.05), max_attempts=1)]),
        (2, lambda: [task("broken")]),
        (1, lambda: [task("overrun", timeout=0.1)]),
        (4, lambda: [task(delay=round(random.uniform(0.1, 2), 2))]),
        (3, lambda: [task("steps", {"failures": random.randint(0, 2)})]),
        (1, lambda: [task("work", nap(0.04), tier="frontier") for _ in range(5)]),
        (0.5, lambda: [task(queue="paced") for _ in range(5)]),
        # Enough short ones at once for workers to take them ahead, in queues of their own.
        (0.5, lambda: [task(queue=f"burst{random.randrange(30)}") for _ in range(60)]),
        (2, keyed),
        (3, by_idempotency_key),
        (1.5, chain),
        (1, diamond),
        strict=True,
    )
    while True:
        yield random.choices(makers, weights)[0]()
