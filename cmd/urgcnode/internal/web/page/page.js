// Names and subjects are users' text. They reach the page only through textContent.

const pollMs = 400; // on average: at a fixed period, a ring that turns can seem to stand still
const patienceMs = 3000;
const plotPoints = 120;
const radius = 120;

const byId = (id) => document.getElementById(id);
const whole = (n) => Math.round(n).toLocaleString("en");

function html(tag, text) {
  const element = document.createElement(tag);
  element.textContent = text;
  return element;
}

function svg(tag, attributes, text = "") {
  const element = document.createElementNS(byId("ring").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

// Leaving unchanged content alone lets the user select it.
const shown = new Map();
function fill(id, items, render) {
  const key = JSON.stringify(items);
  if (shown.get(id) !== key) byId(id).replaceChildren(...items.map(render));
  shown.set(id, key);
}

function row(cells) {
  const tr = html("tr", "");
  tr.append(...cells.map((cell) => html("td", cell)));
  return tr;
}

function seat(member, i, members) {
  const angle = (2 * Math.PI * i) / members.length;
  const [dx, dy] = [Math.sin(angle), -Math.cos(angle)];
  const crowded = members.length > 16;
  const side = dx > 0.01 ? "east" : dx < -0.01 ? "west" : "";
  const group = svg("g", { class: [member.state, side, member.multicast ? "" : "unicast", crowded ? "crowded" : ""].join(" ") });
  const letters = [...member.name];
  const most = crowded ? 9 : 14;
  const label = letters.length > most ? letters.slice(0, most - 1).join("") + "…" : member.name;
  group.append(svg("title", {}, member.name), svg("circle", { cx: radius * dx, cy: radius * dy, r: crowded ? 3.5 : 12 }));
  if (crowded) {
    // Labels that point away from the centre do not collide.
    const west = dx < -0.01;
    group.classList.add(west ? "west" : "east");
    const turn = (angle * 180) / Math.PI + (west ? 90 : -90);
    group.append(svg("text", { x: (west ? -1 : 1) * (radius + 12), transform: `rotate(${turn})` }, label));
  } else {
    const [x, y] = [(radius + 28) * dx, (radius + 42) * dy];
    group.append(svg("text", { x, y: y - 7 }, label), svg("text", { x, y: y + 8, class: "lag" }, `lag ${whole(member.lag)}`));
  }
  return group;
}

let turned = 0;
function showRing({ members, coordinator, view, order }) {
  fill("seats", members, seat);
  const rank = members.findIndex((m) => m.name === coordinator);
  if (rank >= 0) {
    // The turn only ever goes forward. The small term absorbs rounding.
    const target = (360 * rank) / members.length;
    turned = target + 360 * Math.ceil((turned - target) / 360 - 1e-9);
  }
  byId("hand").style.transform = `rotate(${turned}deg)`;
  byId("hand").style.visibility = rank < 0 ? "hidden" : "visible";
  byId("view").textContent = view ? `view ${view}` : "no view";
  byId("order").textContent = `order ${whole(order)}`;
}

const series = { rate: [], latency: [] };
function plot(id, value, text) {
  const points = (series[id] = [...series[id], value].slice(-plotPoints));
  const top = Math.max(...points.filter(Number.isFinite), 1e-9);
  const step = (v, i) => {
    if (!Number.isFinite(v)) return "";
    return `${Number.isFinite(points[i - 1]) ? "L" : "M"}${plotPoints - points.length + i} ${31 - (29 * v) / top}h0`;
  };
  byId(`${id}-plot`).setAttribute("d", points.map(step).join(""));
  byId(id).textContent = text;
}

let samples = []; // of the last two seconds or so
function showSpeed(data) {
  const now = { ...data, at: performance.now() };
  if (samples.length && data.delivered < samples.at(-1).delivered) samples = []; // it has restarted
  const then = samples[0];
  samples = [...samples, now].slice(-5);
  if (!then) return;
  const rate = (1000 * (now.delivered - then.delivered)) / (now.at - then.at);
  plot("rate", rate, `${rate < 10 ? rate.toFixed(1) : whole(rate)} msg/s`);
  const ms = (1000 * (now.confirm_seconds - then.confirm_seconds)) / (now.confirmed - then.confirmed);
  plot("latency", ms, Number.isFinite(ms) ? `${ms.toFixed(ms < 10 ? 2 : 0)} ms` : "none sent here");
}

function showHealth(text, style, problems) {
  byId("health").textContent = text;
  byId("health").className = style;
  fill("problems", problems, ({ members, detail }) => {
    const item = html("li", detail);
    if (members.length) item.prepend(html("strong", members.join(", ")), ": ");
    return item;
  });
}

function showBuiltins({ locks, locks_held, lock_waiters, decided_names }) {
  byId("builtins").hidden = !locks.length && !decided_names;
  byId("builtin-counts").textContent = `Locks held: ${whole(locks_held)}. Waiting: ${whole(lock_waiters)}. Decided names: ${whole(decided_names)}.`;
  fill("locks", locks.map((l) => [l.name, l.value ? `${l.holder} (${l.value})` : l.holder, l.token || "–", whole(l.waiting)]), row);
}

const maxSitesDrawn = 8;
function siteBox({ site, state, x, y, from, width }) {
  const group = svg("g", { class: state });
  if (from !== undefined) group.append(svg("line", { x1: 0, y1: from + Math.sign(y - from) * 14, x2: x, y2: y - Math.sign(y - from) * 14 }));
  const most = Math.floor(width / 7);
  const label = site.length > most ? "…" + site.slice(1 - most) : site;
  group.append(svg("title", {}, site), svg("rect", { x: x - width / 2, y: y - 14, width, height: 28, rx: 6 }), svg("text", { x, y }, label));
  return group;
}

function showTree(tree) {
  byId("tree").hidden = !tree;
  if (!tree) return;
  const { parent, children, channels } = tree;
  const y = parent ? 90 : 20;
  const drawn = children.slice(0, maxSitesDrawn);
  const step = Math.min(130, 520 / drawn.length);
  const named = (site) => (site === "." ? ". (the top)" : site || "not installed");
  fill("sites", [
    { site: named(tree.site), state: "here", x: 0, y, width: 120 },
    ...(parent ? [{ site: named(parent.site), state: parent.state, x: 0, y: 20, from: y, width: 120 }] : []),
    ...drawn.map(({ site, state }, i) => ({ site, state, x: step * (i - (drawn.length - 1) / 2), y: y + 70, from: y, width: step - 10 })),
  ], siteBox);
  byId("sites").setAttribute("viewBox", `-260 0 520 ${y + (drawn.length ? 90 : 20)}`);
  const part = (shown, all) => (shown < all ? `${whole(all)} (${shown} shown)` : whole(all));
  byId("tree-counts").textContent = `Children: ${part(drawn.length, children.length)}. Channels: ${part(channels.length, tree.channel_count)}. ` +
    `Entities: ${whole(tree.entities)}. Requests waiting: ${whole(tree.waiting)}. Gaps: ${whole(tree.gaps)}.`;
  const link = (role) => (l) => [role, l.site, l.state.replace("_", " "), l.holder || "–", `${l.lag_seconds.toFixed(2)} s`, whole(l.lag_bytes)];
  fill("links", [...(parent ? [parent] : []).map(link("parent")), ...children.map(link("child"))], row);
  fill("channels", channels.map((c) => (c.below ? [c.name, `${c.root} or below`, "–"] : [c.name, c.root, whole(c.members)])), row);
}

function show(data) {
  document.title = `${data.health}: ${data.name} - urgc`;
  byId("name").textContent = data.name;
  showHealth(data.health, data.health, data.problems);
  showRing(data);
  showSpeed(data);
  showBuiltins(data);
  showTree(data.tree);
  byId("work").hidden = !data.queues.length;
  fill("queues", data.queues.map((q) => [q.full ? `${q.name} (full)` : q.name, q.pattern, ...[q.workers, q.waiting, q.in_flight, q.set_aside].map(whole)]), row);
  const path = (m) => (m.name === data.name ? "this member" : m.state === "silent" ? "–" : m.multicast ? "multicast" : "unicast");
  fill("members", data.members.map((m) => [m.name, m.state.replace("_", " "), whole(m.lag), path(m)]), row);
  fill("views", data.views.map((v) => [v.view, whole(v.order), new Date(v.at).toLocaleTimeString(), v.members.join(", ")]), row);
  fill("messages", data.messages.map((m) => [whole(m.order), m.sender, m.subject, whole(m.bytes)]), row);
  byId("main").hidden = false;
}

async function poll() {
  const token = sessionStorage.getItem("token");
  let fresh = false;
  try {
    const headers = token ? { Authorization: `Bearer ${token}` } : {};
    const response = await fetch("page/data", { headers, signal: AbortSignal.timeout(patienceMs) });
    if (response.status === 401) {
      showHealth(token ? "wrong token" : "needs a token", "degraded", []);
      byId("login").hidden = false;
      return;
    }
    const body = await response.json();
    if (!response.ok) throw new Error(body.detail);
    show(body);
    fresh = true;
  } catch (error) {
    document.title = "unreachable - urgc";
    showHealth("unreachable", "down", [{ members: [], detail: `This member does not answer (${error.message}). Anything below is out of date.` }]);
  } finally {
    byId("main").classList.toggle("stale", !fresh);
  }
  setTimeout(poll, pollMs * (0.8 + 0.4 * Math.random()));
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  byId("token").value = "";
  byId("login").hidden = true;
  poll();
});

poll();
