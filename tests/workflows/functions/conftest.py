import pytest


@pytest.fixture
def log(tmp_path):
    """A file to which steps in any process add a line."""
    (path := tmp_path / "log").touch()
    return Log(path)


class Log:
    def __init__(self, path):
        self.path = str(path)

    def lines(self):
        with open(self.path) as file:
            return file.read().split()


@pytest.fixture
def db(tmp_path):
    return tmp_path / "shop.db"


@pytest.fixture(params=["workers", "host"])
def place(request):
    """The options of an instance that runs functions in workers, or in the host."""
    return {"inline": request.param == "host"}
