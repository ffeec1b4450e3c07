"""The example board, in a real browser."""

import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

import ariel

SERVER = Path(__file__).parents[3] / "examples/board/server.py"
expect.set_options(timeout=60_000)


@pytest.fixture
def address(tmp_path):
    command = [sys.executable, SERVER, tmp_path / "board.db", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        yield server.stdout.readline().strip()
        server.kill()


@pytest.fixture
def browser():
    program = shutil.which("chromium") or shutil.which("google-chrome")
    assert program, "this test needs chromium on the PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


def test_every_page_follows_every_writer(address, browser, tmp_path):
    ann, bob = pages = [browser.new_page() for _ in range(2)]

    def all_show(**lanes):
        for page in pages:
            for lane in ["todo", "doing", "done"]:
                expect(page.locator(f"#{lane} span")).to_have_text(lanes.get(lane, []))

    ann.goto(address)
    ann.get_by_label("Title").fill("<b>Paint</b>")
    ann.get_by_role("button", name="Add").click()
    bob.goto(address)
    all_show(todo=["<b>Paint</b>"])

    with closing(ariel.connect(tmp_path / "board.db", isolation_level=None)) as db:
        db.execute("insert into card(title, lane) values (1, ?1), (2, ?1), (3, ?1)", ["doing"])
    all_show(todo=["<b>Paint</b>"], doing=["3", "2", "1"])

    bob.get_by_role("button", name="Start").click()
    expect(bob.get_by_role("alert")).to_contain_text("Finish something first")
    ann.get_by_role("button", name="Finish").nth(1).click()
    all_show(todo=["<b>Paint</b>"], doing=["3", "1"], done=["2"])
    bob.get_by_role("button", name="Start").click()
    all_show(doing=["<b>Paint</b>", "3", "1"], done=["2"])
