// A click on a column's title sorts the table by it, and another turns the order round.
for (const title of document.querySelectorAll(".sortable thead th")) {
  const table = title.closest("table");
  title.querySelector("button").onclick = () => {
    const sign = title.ariaSort === "ascending" ? -1 : 1;
    for (const other of title.parentElement.cells) other.ariaSort = null;
    title.ariaSort = sign > 0 ? "ascending" : "descending";
    const order = (first, second) => {
      const [a, b] = [first, second].map((row) => row.cells[title.cellIndex]);
      if (a.dataset.value) return sign * (a.dataset.value - b.dataset.value);
      return sign * a.textContent.localeCompare(b.textContent, undefined, { numeric: true });
    };
    for (const row of [...table.tBodies[0].rows].sort(order)) table.tBodies[0].append(row);
  };
}
