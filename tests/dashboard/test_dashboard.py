"""The dashboard in headless Chromium, on a real testnet. SCREENSHOTS names a folder to save pictures in."""

import json
import os
import shutil
import subprocess
import tempfile
import unittest
import urllib.request
from pathlib import Path

import proxy
from selenium import webdriver
from selenium.common.exceptions import StaleElementReferenceException
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.ui import WebDriverWait

FPCD = os.environ["FPCD"]
VOTE = "5e1f0c7ab2d94e3681a0" * 3 + "c4d2"
RIVAL = "b83a64f01c7d29e5d0b1" * 3 + "77ae"
MARKUP = '<img src=x onerror=alert(1)> & "coin"'


def fpcd(*arguments):
    return subprocess.run([FPCD, *arguments], check=True, capture_output=True, text=True).stdout


def wait_for(condition):
    return WebDriverWait(None, 90, 0.1, [StaleElementReferenceException, OSError]).until(lambda _: condition())


class Dashboard(unittest.TestCase):
    @classmethod
    def start(cls, *arguments):
        process = subprocess.Popen([FPCD, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        cls.addClassCleanup(process.wait)
        cls.addClassCleanup(process.terminate)
        return process

    @classmethod
    def setUpClass(cls):
        folder = cls.folder = Path(cls.enterClassContext(tempfile.TemporaryDirectory()))
        cls.start(
            "testnet", "--dir", folder, "--nodes", "9", "--zipf", "0.4", "--adversary", "berserk:1", "--round-ms", "700"
        )
        cls.nodes = wait_for(lambda: json.loads((folder / "testnet.json").read_text()))["nodes"]
        options = webdriver.ChromeOptions()
        options.binary_location = shutil.which("chromium")
        # No name resolves, so the browser can reach nothing but loopback.
        for flag in (
            "--headless=new",
            "--no-sandbox",
            "--no-proxy-server",
            "--disable-background-networking",
            "--disable-dev-shm-usage",
            "--ignore-certificate-errors",
        ):
            options.add_argument(flag)
        options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
        cls.browser = webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))
        cls.addClassCleanup(cls.browser.quit)

    def text(self, name):
        return self.browser.find_element(By.ID, name).text

    def measure(self, name, expression):
        return self.browser.execute_script(f"const it = document.getElementById('{name}'); return it.{expression}")

    def conflicts(self):
        return [group.text for group in self.browser.find_elements(By.CSS_SELECTOR, "#ended .conflict")]

    def resize(self, width, height):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 500}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def screenshot(self, name):
        if "SCREENSHOTS" in os.environ:
            self.browser.save_screenshot(f"{os.environ['SCREENSHOTS']}/{name}.png")

    def test_1_it_shows_a_contested_vote_converge_and_the_proof(self):
        self.resize(1200, 1220)
        self.browser.get(self.nodes[0]["api"])
        wait_for(lambda: "100.0%" in self.text("figures"))
        votes = [{"id": vote, "opinion": "like", "spends": ["coin-7"]} for vote in (VOTE, RIVAL)]
        request = urllib.request.Request(
            f"{self.nodes[0]['api']}/v1/testnet/votes?split=true",
            json.dumps(votes).encode(),
            {"Content-Type": "application/json"},
        )
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(request, timeout=60) as answer:
            self.assertEqual(json.load(answer)["reached"], 8)
        # The first link of a conflict is its winner.
        wait_for(lambda: self.browser.find_element(By.CSS_SELECTOR, "#ended .conflict [data-vote]").click() or True)
        winner = type(self).winner = fpcd("spend", "coin-7", "--api", self.nodes[0]["api"]).split()[3]
        wait_for(lambda: "final" in self.text("summary") and "signed both" in self.text("blacklist"))
        wait_for(lambda: self.text("summary").startswith(winner[:16]))
        self.assertIn("Conflict over coin-7: won by", self.text("ended"))

        def has_a_row_for_each_peer_heard():
            with opener.open(f"{self.nodes[0]['api']}/v1/votes/{winner}/rounds", timeout=60) as answer:
                heard = {peer["id"] for point in json.load(answer) for peer in point["answers"]}
            return len(self.browser.find_elements(By.CSS_SELECTOR, "#grid tbody tr")) == 2 + len(heard) >= 7

        wait_for(has_a_row_for_each_peer_heard)
        self.assertIn("its lock", self.text("grid"))
        self.assertGreaterEqual(len(self.browser.find_elements(By.CSS_SELECTOR, "#chart circle")), 2)
        self.assertTrue("+" in self.text("grid") and "−" in self.text("grid"), "opinions differ by more than colour")
        self.assertIn("blacklisted", self.text("peers"))
        self.assertEqual(self.browser.get_log("browser"), [])
        self.screenshot("dashboard")

    def test_2_it_offers_the_certificate(self):
        self.browser.execute_cdp_cmd(
            "Page.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(self.folder)}
        )
        self.browser.find_element(By.ID, "certificate").click()
        saved, home = self.folder / f"certificate-{self.winner[:12]}.json", Path(self.nodes[0]["home"])
        wait_for(saved.exists)
        verdict = fpcd("certificate", "verify", saved, "--genesis", home / "genesis.json", "--mana", home / "mana.csv")
        self.assertIn(f"{self.winner} is a final like", verdict)

    def test_2_it_fits_a_phone_and_loads_nothing_from_elsewhere(self):
        self.resize(360, 1900)
        self.assertLessEqual(self.browser.execute_script("return document.documentElement.scrollWidth"), 360)
        loaded = self.browser.execute_script("return performance.getEntriesByType('resource').map(entry => entry.name)")
        self.assertTrue(loaded and all(name.startswith(self.nodes[0]["api"]) for name in loaded))

    def test_3_a_a_vote_is_submitted_by_keyboard_alone(self):
        self.browser.refresh()
        wait_for(lambda: "final" in self.text("summary"))
        self.browser.find_element(By.ID, "to-all").send_keys(Keys.SPACE)
        self.browser.find_element(By.ID, "vote-id").send_keys("cd" * 32)
        webdriver.ActionChains(self.browser).send_keys(Keys.TAB, "coin", Keys.TAB, Keys.TAB, Keys.ENTER).perform()
        wait_for(lambda: "cdcdcdcdcdcd" in self.text("open") and "lack this vote" in self.text("summary"))
        self.assertIn(self.nodes[1]["id"][-6:], self.text("summary"))
        self.assertIn("dislike voting", fpcd("vote", "cd" * 32, "--api", self.nodes[0]["api"]))

    def test_3_b_the_grid_follows_the_newest_round_and_its_legend_is_whole(self):
        self.resize(360, 1900)
        wait_for(lambda: self.measure("grid", "scrollWidth - it.clientWidth") > 30)
        self.assertLess(self.measure("grid", "scrollWidth - it.clientWidth - it.scrollLeft"), 2)
        self.assertLessEqual(self.measure("legend", "getBoundingClientRect().right"), 360)
        self.assertGreaterEqual(self.measure("legend", "getBoundingClientRect().left"), 0)
        self.assertEqual(self.measure("legend", "scrollWidth - it.clientWidth"), 0)
        width = self.measure("grid", "scrollLeft = 0, it.scrollWidth")
        wait_for(lambda: self.measure("grid", "scrollWidth") > width)
        self.assertEqual(self.measure("grid", "scrollLeft"), 0, "a reader who scrolls back is left there")

    def test_3_c_the_buttons_finish_a_vote_and_a_double_spend_whose_text_stays_text(self):
        self.resize(1200, 1150)
        self.browser.refresh()
        wait_for(lambda: self.browser.find_element(By.ID, "double-spend").is_displayed())
        self.browser.find_element(By.CSS_SELECTOR, "button[value=like]").click()
        wait_for(lambda: "Stored on 8 nodes" in self.text("submitted"))
        wait_for(lambda: self.text("summary").startswith(self.text("submitted")[-64:-48] + " + like final"))

        self.browser.find_element(By.ID, "spends").send_keys(MARKUP)
        self.browser.find_element(By.ID, "double-spend").click()
        shown = wait_for(lambda: next((text for text in self.conflicts() if MARKUP in text), None))
        winner = json.loads(fpcd("spend", MARKUP, "--json", "--api", self.nodes[0]["api"]))["winner"]
        self.assertIn(f"Conflict over {MARKUP}: won by {winner[:12]}", shown)
        self.assertEqual((shown.count("final, won"), shown.count("final, lost")), (1, 1))
        self.assertEqual(self.browser.find_elements(By.CSS_SELECTOR, "main img"), [])

    def test_3_d_a_late_rival_is_rejected_at_once_and_joins_its_conflict_on_a_phone(self):
        self.resize(360, 1900)
        self.browser.find_element(By.CSS_SELECTOR, "button[value=like]").click()
        wait_for(lambda: "rejected at once: it lost to" in self.text("summary"))
        self.assertNotIn("on record", self.text("summary"))
        wait_for(lambda: any(text.count("final, lost") == 2 for text in self.conflicts()))
        for name in ("open", "ended", "peers", "blacklist"):
            self.assertLessEqual(self.measure(name, "querySelector('table').getBoundingClientRect().right"), 350, name)
        self.assertEqual(self.browser.get_log("browser"), [])
        self.screenshot("phone")

    def test_4_it_asks_for_a_token_and_takes_one_from_the_address(self):
        node = self.nodes[7]
        os.kill(node["pid"], 15)
        Path(node["home"], "token").write_text("a-token-for-this-test")
        wait_for(lambda: not Path(f"/proc/{node['pid']}").exists())
        self.start("run", "--home", node["home"], "--token-file", "token")
        wait_for(
            lambda: (
                subprocess.run([FPCD, "health", "--api", node["api"]], capture_output=True, check=False).returncode == 0
            )
        )
        self.browser.get(node["api"])
        wait_for(lambda: "needs its API token" in self.text("login"))
        self.browser.get(f"{node['api']}/#token=a-token-for-this-test")
        wait_for(lambda: node["id"] in self.text("identity"))
        self.assertNotIn("token", self.browser.current_url)

    def test_5_the_page_and_the_events_come_through_a_default_nginx(self):
        url = self.enterContext(proxy.plain(self.nodes[0]["api"]))
        self.browser.get(url)
        wait_for(lambda: self.nodes[0]["id"] in self.text("identity"))
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"{url}/v1/events?after=0", timeout=60) as stream:
            self.assertTrue(any(VOTE.encode() in line for line in stream))

    def test_6_the_manuals_nginx_block_serves_the_browser_and_the_command_line(self):
        node = self.nodes[7]
        url, certificate = self.enterContext(proxy.from_manual(node["api"]))
        self.browser.get(f"{url}/#token=a-token-for-this-test")
        wait_for(lambda: node["id"] in self.text("identity"))
        status = [FPCD, "status", "--api", url, "--token-file", Path(node["home"], "token")]
        for trusted, code in ((certificate, 0), (os.devnull, 1)):
            done = subprocess.run(status, env={"SSL_CERT_FILE": trusted}, capture_output=True, text=True, check=False)
            self.assertEqual(done.returncode, code, done.stderr)
