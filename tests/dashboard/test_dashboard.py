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

    def resize(self, width, height):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 500}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def screenshot(self, name):
        if "SCREENSHOTS" in os.environ:
            self.browser.save_screenshot(f"{os.environ['SCREENSHOTS']}/{name}.png")

    def test_1_it_shows_a_contested_vote_converge_and_the_proof(self):
        self.resize(1200, 1150)
        self.browser.get(self.nodes[0]["api"])
        wait_for(lambda: "100.0%" in self.text("figures"))
        submissions = [
            subprocess.Popen(
                [FPCD, "vote", VOTE, "like" if number in (0, 1, 2, 4, 5) else "dislike", "--api", node["api"]],
                stdout=subprocess.DEVNULL,
            )
            for number, node in enumerate(self.nodes[:8])
        ]
        self.assertEqual([process.wait() for process in submissions], [0] * 8)
        wait_for(lambda: "final" in self.text("summary") and "signed both" in self.text("blacklist"))
        wait_for(lambda: "final" in self.text("ended"))
        self.assertEqual(len(self.browser.find_elements(By.CSS_SELECTOR, "#grid tbody tr")), 10)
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
        saved, home = self.folder / f"certificate-{VOTE[:12]}.json", Path(self.nodes[0]["home"])
        wait_for(saved.exists)
        verdict = fpcd("certificate", "verify", saved, "--genesis", home / "genesis.json", "--mana", home / "mana.csv")
        self.assertIn(f"{VOTE} is a final", verdict)

    def test_2_it_fits_a_phone_and_loads_nothing_from_elsewhere(self):
        self.resize(360, 1900)
        self.assertLessEqual(self.browser.execute_script("return document.documentElement.scrollWidth"), 360)
        loaded = self.browser.execute_script("return performance.getEntriesByType('resource').map(entry => entry.name)")
        self.assertTrue(loaded and all(name.startswith(self.nodes[0]["api"]) for name in loaded))
        self.screenshot("phone")

    def test_3_a_vote_is_submitted_by_keyboard_alone(self):
        self.browser.refresh()
        wait_for(lambda: "final" in self.text("summary"))
        for _ in range(5):
            if self.browser.switch_to.active_element.get_attribute("id") != "vote-id":
                webdriver.ActionChains(self.browser).send_keys(Keys.TAB).perform()
        webdriver.ActionChains(self.browser).send_keys(
            "cd" * 32, Keys.TAB, "<b>coin</b>", Keys.TAB, Keys.TAB, Keys.ENTER
        ).perform()
        wait_for(lambda: "cdcdcdcdcdcd" in self.text("open") and "Waiting" in self.text("summary"))
        self.assertIn("dislike voting", fpcd("vote", "cd" * 32, "--api", self.nodes[0]["api"]))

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
