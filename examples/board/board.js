// Shows what the server sends. A click only asks for a write: the page changes when the database has.

/** @typedef {[id: number, title: string]} Card */
/** @typedef {[kind: "insert" | "remove", index: number, card: Card]} Edit */

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * @param {string} path
 * @param {object} values
 */
async function write(path, values) {
  const headers = { "Content-Type": "application/json" };
  const response = await fetch(path, { method: "POST", headers, body: JSON.stringify(values) });
  element("problem").textContent = await response.text();
}

/**
 * @param {HTMLElement} lane
 * @param {Card} card
 */
function draw(lane, [id, title]) {
  const label = Object.assign(document.createElement("span"), { textContent: title });
  const button = Object.assign(document.createElement("button"), { textContent: lane.dataset.verb });
  button.onclick = () => write("move", { id, lane: lane.dataset.next });
  const item = document.createElement("li");
  item.append(label, button);
  return item;
}

const events = new EventSource("events");
events.onopen = () => (element("problem").textContent = "");
events.onerror = () => (element("problem").textContent = "Reconnecting…");

events.addEventListener("cards", ({ data }) => {
  /** @type {{ lane: string, cards: Card[] }} */
  const { lane, cards } = JSON.parse(data);
  element(lane).replaceChildren(...cards.map((card) => draw(element(lane), card)));
});

events.addEventListener("edits", ({ data }) => {
  /** @type {{ lane: string, edits: Edit[] }} */
  const { lane, edits } = JSON.parse(data);
  const list = element(lane);
  for (const [kind, index, card] of edits) {
    if (kind === "remove") list.children[index].remove();
    else list.insertBefore(draw(list, card), list.children[index] ?? null);
  }
});

const form = document.forms[0];
form.onsubmit = (event) => {
  event.preventDefault();
  write("add", Object.fromEntries(new FormData(form)));
  form.reset();
};
