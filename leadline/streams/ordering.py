"""Merging streams in event time. `reactivex.merge` orders by arrival, which changes with replay speed."""

import heapq
import math
import threading
from bisect import bisect_left
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain, islice
from typing import TypeVar

from reactivex import Observable, abc
from reactivex.disposable import CompositeDisposable

from leadline.errors import LeadlineError, excerpt, suggest
from leadline.streams.messages import Event, Message

M = TypeVar("M", bound=Message)
_RUN = 2000  # messages
_LONGEST_DELAY = 3600.0  # s


def _time_of(event: Event) -> float:
    return event[1].t


def merge_events(streams: Iterable[Iterable[Event]]) -> Iterator[Event]:
    """Merge sorted streams lazily. Ties go to the stream given first."""
    return chain.from_iterable(_merged_runs([iter(stream) for stream in streams]))


def _merged_runs(streams: list[Iterator[Event]]) -> Iterator[list[Event]]:
    """Sorting a few thousand at a time is several times as fast as a heap."""
    held: list[list[Event]] = [[] for _ in streams]
    reached, errors = dict.fromkeys(range(len(streams)), -math.inf), dict[int, Exception]()
    while reached:
        behind = min(reached, key=reached.__getitem__)
        own, before = held[behind], len(held[behind])
        if behind in errors:  # all that came before the fault has its turn first
            yield sorted((one for run in held for one in run if one[1].t <= reached[behind]), key=_time_of)
            raise errors[behind]
        try:
            own.extend(islice(streams[behind], _RUN))
        except Exception as error:
            errors[behind] = error
        if len(own) > before:
            reached[behind] = own[-1][1].t
        elif behind not in errors:
            del reached[behind]
        horizon, due = min(reached.values(), default=math.inf), []
        for run in held:
            count = bisect_left(run, horizon, key=_time_of)
            due += run[:count]
            del run[:count]
        yield sorted(due, key=_time_of)


def merge_by_time(*sources: Observable[M]) -> Observable[M]:
    """Merge observables that are each in time order. Ties go to the source given first.

    A message is held until every other source has sent a later one or completed.
    """

    def subscribe(observer: abc.ObserverBase[M], scheduler: abc.SchedulerBase | None = None) -> abc.DisposableBase:
        queues: list[deque[M]] = [deque() for _ in sources]
        active = set(range(len(sources)))
        lock = threading.RLock()

        def release() -> None:
            while all(queues[index] for index in active) and any(queues):
                observer.on_next(min(filter(None, queues), key=lambda queue: queue[0].t).popleft())
            if not active:
                observer.on_completed()

        def on_next(index: int, message: M) -> None:
            with lock:
                queues[index].append(message)
                release()

        def on_completed(index: int) -> None:
            with lock:
                active.discard(index)
                release()

        release()
        return CompositeDisposable(
            [
                source.subscribe(
                    partial(on_next, index), observer.on_error, partial(on_completed, index), scheduler=scheduler
                )
                for index, source in enumerate(sources)
            ]
        )

    return Observable(subscribe)


def delayed(events: Iterable[Event], delays: Mapping[str, float]) -> Iterator[Event]:
    """In the order in which they would arrive, if some topics took so many seconds longer."""
    held: list[tuple[float, int, Event]] = []
    for number, event in enumerate(events):
        while held and held[0][0] < event[1].t:
            yield heapq.heappop(held)[2]
        if delay := delays.get(event[0]):
            heapq.heappush(held, (event[1].t + delay, number, event))
        else:
            yield event
    yield from (event for _, _, event in sorted(held))


def check_delays(delays: Mapping[str, float], topics: Collection[str]) -> None:
    for topic, delay in delays.items():
        if topic not in topics:
            raise LeadlineError(f"there is no topic {excerpt(topic)} to delay: {suggest(topic, topics)}")
        if not 0 <= delay <= _LONGEST_DELAY:
            raise LeadlineError(f"a delay is from 0 to {_LONGEST_DELAY:.0f} s, not {delay:g}")
