"""The disk fails and recovers, again and again, under a node with every durable feature in use."""

import random

import pytest
from books import Books

OUTAGES = {
    "fill_disk": ("StoreError", "the disk is full"),
    "fail_syncs": ("StoreError", "input/output error"),
    "fail_last_sync": ("OutcomeUnknown", "input/output error"),
}


def hear_more(bank, topic, count):
    bank.expect(topic, len(bank.heard.get(topic, ())) + count)


@pytest.mark.parametrize("fault", OUTAGES)
def test_callers_are_told_the_truth_and_work_goes_on(bank, store, full, fault):
    chance, books = random.Random(fault), Books(bank, store)
    kind, words = OUTAGES[fault]
    for life in range(10 if full else 2):
        books.start_trading(life)
        for _ in range(5 if full else 2):
            bank.faults.clear()
            hear_more(bank, "answered", chance.randint(20, 60))
            getattr(bank.faults, fault)()
            hear_more(bank, "failed", chance.randint(20, 40))
        if life % 2:  # otherwise it is killed during the outage
            bank.faults.clear()
            hear_more(bank, "answered", 20)
        errors = {(error, text) for _, error, text in list(bank.heard["failed"])}
        books.kill_and_check()
        assert kind in {error for error, _ in errors}
        assert [text for _, text in errors if words not in text] == []


def test_a_node_starts_on_a_full_disk_and_delivers_its_mail_once_there_is_room(bank, store):
    books = Books(bank, store)
    books.start_trading("first")
    bank.expect("answered", 100)
    books.kill_and_check()
    bank.faults.fill_disk()
    books.start_trading("second")
    bank.expect("failed", 40)
    bank.faults.clear()
    hear_more(bank, "answered", 40)
    books.kill_and_check()
