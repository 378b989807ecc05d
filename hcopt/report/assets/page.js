"use strict";

async function start() {
  const data = JSON.parse(document.getElementById("data").textContent);
  for (const button of document.querySelectorAll(".more button")) {
    button.addEventListener("click", () => {
      const note = button.parentElement, table = note.previousElementSibling;
      for (const row of table.querySelectorAll(".folded")) row.className = "";
      note.firstElementChild.textContent = note.firstElementChild.textContent.replace(/\d+/, table.tBodies[0].rows.length);
      button.remove();
    });
  }
  await Promise.all(Object.entries(data.figures).map(([id, figure]) => plot(id, figure.data, figure.layout)));
  if (data.network) await showNetwork(data.network);
  for (const [event, printing] of [["beforeprint", true], ["afterprint", false]]) {
    window.addEventListener(event, () => {
      document.body.classList.toggle("printing", printing);
      for (const figure of document.querySelectorAll(".js-plotly-plot")) Plotly.relayout(figure, { autosize: true });
    });
  }
  document.body.dataset.ready = "true";
}

start();
