"""A process that works the store's runs and tasks until it is killed. Its arguments are the store and a gate."""

import sys
import time

from tests.streams.actions import count, counting, jobs
from tutela import Instance

if __name__ == "__main__":
    with Instance("shop", storage=sys.argv[1], agents=[counting], queues=[jobs]) as shop:
        params = {"gate": sys.argv[2]}
        print(shop.start(counting, params).id, shop.enqueue(count, params).id, flush=True)
        time.sleep(60)
