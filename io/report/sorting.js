
for (const table of document.querySelectorAll("table.sortable")) {
  const heads = [...table.tHead.rows[0].cells], body = table.tBodies[0];
  const names = new Intl.Collator(undefined, {numeric: true});
  heads.forEach((head, k) => head.addEventListener("click", () => {
    const order = head.getAttribute("aria-sort");
    const rising = order ? order === "descending" : "rising" in head.dataset;
    const key = row => k ? parseFloat(row.cells[k].dataset.key) : row.cells[0].innerText;
    const lacks = key => k ? Number.isNaN(key) : false;
    const rows = [...body.rows].map(row => [key(row), row]);
    rows.sort(([a], [b]) => lacks(a) - lacks(b) || (rising ? 1 : -1) * (k ? a - b : names.compare(a, b)));
    body.append(...rows.map(([, row]) => row));
    heads.forEach(other => other.removeAttribute("aria-sort"));
    head.setAttribute("aria-sort", rising ? "ascending" : "descending");
    table.parentElement.scrollTop = 0;
  }));
}
