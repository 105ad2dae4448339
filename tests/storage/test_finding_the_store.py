"""A store is found whatever the server's defaults are, and a URL is read without giving its password away."""

import traceback

import pytest

from tests.postgres import database_of
from tests.storage.counting import add
from tutela import ConfigurationError, Instance, StorageError


def add_once(url):
    with Instance("shop", storage=url) as shop:
        return add(shop)


@pytest.mark.parametrize(
    "change",
    [
        "CREATE SCHEMA AUTHORIZATION CURRENT_USER",
        "CREATE SCHEMA app; ALTER DATABASE {0} SET search_path = app",
        "ALTER DATABASE {0} SET search_path = ''",
        "ALTER DATABASE {0} SET timezone = 'Asia/Kathmandu'; ALTER DATABASE {0} SET datestyle = 'German, DMY'",
    ],
)
def test_new_defaults_do_not_hide_the_store(postgres, postgres_url, change):
    name = database_of(postgres_url)
    with Instance("shop", storage=postgres_url) as shop:
        assert add(shop) == 1
        postgres.sql(change.format(name), name)
        postgres.sql(f"SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = '{name}'")
        assert add(shop) == 2
    assert add_once(postgres_url) == 3
    assert postgres.sql("SELECT schemaname FROM pg_tables WHERE tablename = 'tutela_format'", name) == [("public",)]


def test_urls_keep_stores_apart_and_a_doubtful_choice_is_refused(postgres, postgres_url, monkeypatch):
    postgres.sql('CREATE SCHEMA a; CREATE SCHEMA "B?"', database_of(postgres_url))
    first, second = (f"{postgres_url}&options=-csearch_path%3D{schema}" for schema in ("a", "%22B%3F%22"))
    assert add_once(first) == 1
    with monkeypatch.context() as patch, pytest.raises(StorageError, match="outside the search_path, in 'a'"):
        patch.setenv("PGOPTIONS", "-csearch_path=public")
        add_once(postgres_url)
    assert [add_once(second), add_once(first), add_once(second)] == [1, 2, 2]
    with pytest.raises(StorageError, match=r"outside the search_path, in 'B\?', 'a'"):
        add_once(postgres_url)


def test_a_role_with_a_schema_of_its_own_gets_a_store_of_its_own(postgres, postgres_url):
    name = database_of(postgres_url)
    postgres.sql(f"CREATE ROLE {name} LOGIN; CREATE SCHEMA AUTHORIZATION {name}", name)
    assert [add_once(postgres_url), add_once(f"{postgres_url}&user={name}"), add_once(postgres_url)] == [1, 1, 2]


def test_a_message_does_not_depend_on_the_password(postgres):
    messages = set()
    for password in ("nobody", "role", "e", "something-else"):
        with pytest.raises(StorageError, match='role "nobody" does not exist') as caught:
            Instance("shop", storage=f"postgresql://nobody:{password}@/nobody?host={postgres.folder}")
        messages.add(str(caught.value))
    assert len(messages) == 1


@pytest.mark.parametrize(
    ("storage", "words"),
    [
        ("postgresql://me:hunter2@/shop?host=HERE&pool_size=5", "unknown option 'pool_size'"),
        ("postgresql:///shop?host=HERE&password=hunter2&sslmod=require", "'sslmod'; did you mean 'sslmode'"),
        ("postgresql:///shop?host=HERE&password=a&hunter2=b", "unknown option, which is not shown"),
        ("postgresql://me:1/a?hunter2=b@/shop?host=HERE", "unknown option, which is not shown"),
        ("postgresql://me:a@hunter2@/shop?host=HERE&port=x", "not of the form"),
        ("postgresql:///shop&password=hunter2?host=HERE", "not of the form"),
        ("postgresql:///shop?host=HERE&user=me;password%3Dhunter2", "not of the form"),
        ("jdbc:postgresql://me:hunter2/a@localhost/shop", "without a scheme"),
        ("sqlite:///a.db?password=hunter2", "unknown option 'password'"),
        ("sqlite:///a.db?shared=hunter2", "true or false"),
        ("a.db?shared=true", "a path takes no options"),
    ],
)
def test_a_bad_option_is_named_unless_it_may_be_the_password(tmp_path, monkeypatch, storage, words):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ConfigurationError, match=words) as caught:
        Instance("shop", storage=storage.replace("HERE", str(tmp_path)))
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))
    assert list(tmp_path.iterdir()) == []
