"""Load a page in headless Chromium, and measure what a reader would see."""

import html
import json
import os
import re
import shutil
import subprocess

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)

MEASURE = """
document.querySelectorAll("details").forEach(part => part.open = true);
const faults = [];
let labels = 0;
for (const svg of document.querySelectorAll("svg")) {
  const frame = svg.getBoundingClientRect();
  const texts = [...svg.querySelectorAll("text")].filter(text => text.textContent.trim());
  const boxes = texts.map(text => text.getBoundingClientRect());
  labels += texts.length;
  const leaves = (a, b) =>
    a.left < b.left - 2 || a.right > b.right + 2 || a.top < b.top - 2 || a.bottom > b.bottom + 2;
  boxes.forEach((a, i) => {
    const name = texts[i].textContent, holder = texts[i].parentNode.querySelector(":scope > rect");
    const matrix = texts[i].getScreenCTM();
    const size = parseFloat(getComputedStyle(texts[i]).fontSize) * Math.hypot(matrix.a, matrix.b);
    if (size < 9) faults.push(`tiny: ${name}`);
    if (leaves(a, holder ? holder.getBoundingClientRect() : frame)) faults.push(`cut off: ${name}`);
    boxes.slice(0, i).forEach((b, j) => {
      const across = Math.min(a.right, b.right) - Math.max(a.left, b.left);
      const down = Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top);
      if (across > 2 && down > 2) faults.push(`overlap: ${name} and ${texts[j].textContent}`);
    });
  });
}
for (const table of document.querySelectorAll(".table"))
  if (table.scrollWidth > table.clientWidth + 1) faults.push(`clipped: ${table.innerText.slice(0, 60)}`);
if (document.documentElement.scrollWidth > window.innerWidth) faults.push("wider than the window");
const fetched = performance.getEntriesByType("resource").length;
const heading = document.querySelector("h1").innerText;
document.body.dataset.measured = JSON.stringify({faults, labels, fetched, heading});
"""


def measure(page, folder, width=1200):
    """The faults of the page's labels. Its policy forbids scripts, so the copy that is measured has none."""
    copy = re.sub(r'<meta http-equiv="Content-Security-Policy"[^>]*>', "", page)
    (folder / "measured.html").write_text(
        copy.replace("</body>", f"<script>{MEASURE}</script></body>"), "utf-8"
    )
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags += f" disable-component-update dump-dom window-size={width},900"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [CHROMIUM, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={folder / 'profile'}"]
    done = subprocess.run(
        [*command, (folder / "measured.html").as_uri()], capture_output=True, timeout=180, check=True
    )
    return json.loads(html.unescape(re.search(r'data-measured="([^"]*)"', done.stdout.decode())[1]))
