"""Decorators of each kind that people put on methods. Those that take `log` note what they get."""

import functools

import wrapt


def passing(fn, log):
    @functools.wraps(fn)
    async def wrapper(self, /, *args, **kwargs):
        log.append((args, kwargs))
        return await fn(self, *args, **kwargs)

    return wrapper


def taking_a_keyword(fn, log):
    @functools.wraps(fn)
    def wrapper(*args, verbose=0, **kwargs):
        log.append((args[1:], verbose, kwargs))
        return fn(*args, **kwargs)

    return wrapper


def supplying(fn, log):
    @functools.wraps(fn)
    async def wrapper(self, *args, **kwargs):
        log.append((args, kwargs))
        return await fn(self, "session", *args, **kwargs)

    return wrapper


def for_tenant(fn, log):
    @functools.wraps(fn)
    async def wrapper(self, tenant=0, *args, **kwargs):
        log.append((tenant, args, kwargs))
        return await fn(self, *args, **kwargs)

    return wrapper


def taking_the_first(fn, log):
    """Neither its signature nor its call shows that it does."""

    @functools.wraps(fn)
    async def wrapper(self, *args, **kwargs):
        log.append((args, kwargs))
        return await fn(self, *args[1:], **kwargs)

    return wrapper


def keywords_only(fn, log):
    @functools.wraps(fn)
    async def wrapper(self, **kwargs):
        log.append(kwargs)
        return await fn(self, **kwargs)

    return wrapper


def without_wraps(fn, log):
    def wrapper(self, *args, **kwargs):
        log.append((args, kwargs))
        return fn(self, *args, **kwargs)

    return wrapper


def with_wrapt(fn, log):
    @wrapt.decorator
    async def wrapper(wrapped, instance, args, kwargs):
        log.append((instance is not None, args, dict(kwargs)))
        kwargs.pop("verbose", None)
        return await wrapped(*args, **kwargs)

    return wrapper(fn)


class AsObject:
    def __init__(self, fn, log):
        self.fn, self.log = fn, log

    def __get__(self, instance, owner=None):
        return self if instance is None else functools.partial(self, instance)

    def __call__(self, instance, /, *args, **kwargs):
        self.log.append((args, kwargs))
        return self.fn(instance, *args, **kwargs)


class BindingAnew(AsObject):
    def __get__(self, instance, owner=None):
        async def bound(*args, **kwargs):
            return await self(instance, *args, **kwargs)

        return self if instance is None else bound


def partly_applied(fn, log):
    return functools.partialmethod(fn, "session")


FUNCTIONS = (
    *(passing, taking_a_keyword, supplying, for_tenant, taking_the_first, keywords_only),
    without_wraps,
)
OBJECTS = (with_wrapt, AsObject, BindingAnew, partly_applied)
