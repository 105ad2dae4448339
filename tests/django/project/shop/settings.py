"""The settings of a small project. The test gives its database, and any other settings, as JSON in `SHOP_SETTINGS`."""

import json
import os

import django

SECRET_KEY = "only for tests"
INSTALLED_APPS = ["tutela.django", "shop", *(["django_tasks"] if django.VERSION < (6,) else [])]
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
TASKS = {
    "default": {
        "BACKEND": "tutela.django.Backend",
        "QUEUES": ["default", "serial"],
        "OPTIONS": {"queues": {"serial": {"concurrency": 1}}, **json.loads(os.environ.get("SHOP_OPTIONS", "{}"))},
    }
}
globals().update(json.loads(os.environ["SHOP_SETTINGS"]))
