"""A Django site that keeps its logins in the cache, which it reaches through `HashClient`."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import django
from django.conf import settings
from django.contrib import auth
from django.core.cache import BaseCache, caches
from django.core.management import call_command
from django.http import HttpRequest, HttpResponse
from django.test import Client, override_settings
from django.urls import path

from servers import Server


def _log_in(request: HttpRequest, name: str) -> HttpResponse:
    user, _ = auth.get_user_model().objects.get_or_create(username=name)
    auth.login(request, user)
    return HttpResponse()


def _log_out(request: HttpRequest) -> HttpResponse:
    auth.logout(request)
    return HttpResponse()


urlpatterns = [
    path("in/<name>", _log_in),
    path("out", _log_out),
    path("who", lambda request: HttpResponse(request.user.username)),
]


@functools.cache
def _set_up() -> None:
    settings.configure(
        ALLOWED_HOSTS=["testserver"],
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
        INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes"],
        MIDDLEWARE=[
            "django.contrib.sessions.middleware.SessionMiddleware",
            "django.contrib.auth.middleware.AuthenticationMiddleware",
        ],
        ROOT_URLCONF=__name__,
        SECRET_KEY="only for this check",
        SESSION_ENGINE="django.contrib.sessions.backends.cache",
    )
    django.setup()
    call_command("migrate", verbosity=0)


@contextmanager
def site_on(nodes: Sequence[Server]) -> Iterator[BaseCache]:
    """Serves the site with these nodes as its cache."""
    _set_up()
    backend = "django.core.cache.backends.memcached.PyMemcacheCache"
    pool = {"BACKEND": backend, "LOCATION": [node.endpoint for node in nodes]}
    with override_settings(CACHES={"default": pool}):
        yield caches["default"]


class Visitor:
    """Logs in when created. It keeps its cookie whatever the site says, as a stolen one is kept."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._cookie = Client().get(f"/in/{name}").cookies["sessionid"].value

    def _visit(self, page: str) -> str:
        return str(Client().get(page, headers={"cookie": f"sessionid={self._cookie}"}).text)

    def log_out(self) -> None:
        self._visit("/out")

    def is_logged_in(self) -> bool:
        return self._visit("/who") == self._name
