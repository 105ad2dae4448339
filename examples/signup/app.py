import contextlib
import time
from collections.abc import AsyncIterator

from fastapi import FastAPI, HTTPException, Request

from tutela import Instance, Queue

mail = Queue("mail", concurrency=2)


@mail.action(timeout=20)
def welcome(name: str, seconds: float) -> str:
    time.sleep(seconds)  # a slow mail server
    return f"welcomed {name}"


@contextlib.asynccontextmanager
async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, Instance]]:
    async with Instance.open(storage="signup.db") as instance:
        yield {"tutela": instance}


app = FastAPI(lifespan=lifespan)


@app.post("/signups/{name}")
async def sign_up(request: Request, name: str, seconds: float = 5) -> str:
    task = await request.state.tutela.enqueue(welcome, {"name": name, "seconds": seconds}, block=False)
    return str(task.id)  # it is on disk


@app.get("/tasks/{task_id}")
async def show(request: Request, task_id: str) -> dict[str, object]:
    if (task := await request.state.tutela.find_task(task_id, block=False)) is None:
        raise HTTPException(404, "no such task")
    seen = await task.snapshot(block=False)
    return {"status": seen.status, "attempts": seen.attempts, "result": seen.result}
