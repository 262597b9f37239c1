// Whatever the agent sends is put on the page as text nodes, never as markup.

const REFRESH_MS = 700;
const TIMELINE_LENGTH = 200;

if (location.hash.length > 1 && !location.hash.startsWith("#/")) {
  sessionStorage.token = location.hash.slice(1);
  history.replaceState(null, "", "/");
}

const byId = (id) => document.getElementById(id);
const currentPath = () => (location.hash.startsWith("#/") ? location.hash.slice(1) : "/");
const clock = (time) => new Date(time).toLocaleTimeString("en-GB");

// The entry that each page of a list comes after, up to the page that is shown.
let pages = [""];
let lastPath = "";
let cursor = 0;

function element(name, properties, ...children) {
  const made = Object.assign(document.createElement(name), properties);
  made.append(...children.filter((child) => child != null));
  return made;
}

const cell = (content, className = "") => element("td", { className }, content);
const link = (path, text) => element("a", { href: `#${path}` }, text);

function label(segment) {
  try {
    return decodeURIComponent(segment);
  } catch {
    return segment;
  }
}

// Redraws only what has changed, which keeps a selection and the focus where they are.
function fill(id, data, draw) {
  const [parent, drawn] = [byId(id), JSON.stringify(data)];
  if (parent.drawn !== drawn) {
    parent.drawn = drawn;
    parent.replaceChildren(...data.map(draw));
  }
}

async function ask(name, parameters) {
  const query = Object.entries(parameters).map(([key, value]) => `${key}=${encodeURIComponent(value)}`);
  const headers = { Authorization: `Bearer ${sessionStorage.token}` };
  const reply = await fetch(`api/${name}?${query.join("&")}`, { headers }).catch(() => {
    throw new Error("The agent cannot be reached.");
  });
  if (!reply.ok) throw new Error(await reply.text());
  return reply.json();
}

// An entry that is one value reads best as its leaves.
function leaves(text) {
  const lines = (value, name) =>
    value && typeof value === "object"
      ? Object.entries(value).flatMap(([inner, part]) => lines(part, Array.isArray(value) ? name : inner))
      : [`${name} ${value ?? ""}`];
  try {
    return lines(JSON.parse(text)).slice(1).join("\n") || text;
  } catch {
    return text;
  }
}

function treeRow(row) {
  const name = label(row.path.split("/").pop());
  const shown = (pane) => (row.opens && row.rule && row[pane] ? leaves(row[pane]) : row[pane]);
  const standing = (pane) => (row.winner === pane ? "won" : row.rule ? "hidden" : "");
  return element(
    "tr",
    { title: row.rule ?? "" },
    cell(row.opens ? link(row.path, name) : name),
    ...["local", "learned", "ephemeral"].map((pane) => cell(shown(pane), standing(pane))),
    cell(row.owner && `${row.owner} (${row.priority})`),
    cell(row.opens && row.winner ? row.winner : row.effective),
  );
}

async function showTree() {
  const [path, after] = [currentPath(), pages.at(-1)];
  const crumbs = [["/", "top"]];
  let above = "";
  for (const segment of path.split("/").filter(Boolean)) {
    const [name, keys] = segment.split("=");
    if (keys !== undefined) crumbs.push([`${above}/${name}`, name]);
    above += `/${segment}`;
    crumbs.push([above, label(keys ?? name)]);
  }
  fill("crumbs", crumbs, ([to, text]) => link(to, text));
  const { rows, more } = await ask("tree", { path, after });
  if (path !== currentPath() || after !== pages.at(-1)) return;
  fill("tree", rows.length ? rows : [null], (row) => (row ? treeRow(row) : element("tr", {}, cell("Nothing is here."))));
  lastPath = rows.at(-1)?.path;
  byId("next").disabled = !more;
  byId("previous").disabled = pages.length === 1;
}

function pluginRow({ name, version, state, error, counters, grants = {} }) {
  const granted = Object.entries(grants).filter(([, value]) => value);
  const words = granted.map(([grant, value]) =>
    [grant, ...(Array.isArray(value) ? value.map((one) => one.id ?? one.name ?? one) : [])].join(" "),
  );
  const mean = counters?.calls > 0 ? `${Math.round(counters["call-time"] / counters.calls)} µs` : "";
  const health = cell(error ? `${state}: ${error}` : state, state === "running" && !error ? "good" : "bad");
  return element("tr", {}, cell(name), cell(version), health, cell(mean), cell(counters?.faults), cell(words.join(", ")));
}

function eventItem({ time, name, to, omitted, members: { path = [], ...members } }) {
  const sentences = {
    preempted: `${members.winner} (${members["winner-priority"]}) pre-empted ${to}`,
    released: `released to ${to}`,
    "plugin-state-changed": `${members.name} ${members.version ?? ""} is ${members.state}`,
  };
  const details = Object.entries(members).map(([member, value]) => `${member} ${value}`);
  const sentence = sentences[name] ?? [name, to && `for ${to}`, details.join(", ")].filter(Boolean).join(" · ");
  const paths = [...[path].flat(), ...(omitted ? [`and ${omitted} more`] : [])];
  return element("li", {}, element("time", {}, clock(time)), sentence, ...paths.map((one) => element("code", {}, one)));
}

async function showOverview() {
  const { client, status, plugins, sessions, events, cursor: next } = await ask("overview", { cursor });
  cursor = next;
  byId("who").textContent = `${client} · read-only${status ? ` · version ${status.version}` : ""}`;
  Object.assign(byId("health"), {
    className: status?.healthy ? "good" : "bad",
    textContent: status?.healthy ? "healthy" : (status?.trouble ?? []).join("; "),
  });
  fill("plugins", plugins ?? [], pluginRow);
  fill("sessions", sessions ?? [], (one) =>
    element("tr", {}, ...[one.client, one.protocol, one.peer, clock(one.since)].map((text) => cell(text))),
  );
  const timeline = byId("timeline");
  timeline.prepend(...events.map(eventItem));
  while (timeline.children.length > TIMELINE_LENGTH) timeline.lastChild.remove();
}

async function show(...parts) {
  const results = await Promise.allSettled(parts.map((part) => part()));
  const problem = results.find((result) => result.reason)?.reason.message;
  Object.assign(byId("problem"), { hidden: !problem, textContent: problem ?? "" });
}

function turn(to) {
  pages = to;
  show(showTree);
}

addEventListener("hashchange", () => (/^#[^/]/.test(location.hash) ? location.reload() : turn([""])));
byId("next").onclick = () => turn([...pages, lastPath]);
byId("previous").onclick = () => turn(pages.slice(0, -1));
byId("pages").onsubmit = (event) => {
  event.preventDefault();
  location.hash = `#/${byId("jump").value.trim().replace(/^\//, "")}`;
};

for (;;) {
  await show(showTree, showOverview);
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
