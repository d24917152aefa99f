// The page. What is shown is in the address's fragment, so any view can be shared.

const { weights, report } = JSON.parse(byId("data").textContent);
const PAGE_SIZE = 50;
const MOST_LISTED = 500;
const REFRESH_MS = 2000;

let listed = PAGE_SIZE;
let firstCase = null; // shown while the address names none; it stays put as the ranking moves
let lastCount = null;
let turn = 0;
const drawn = new Map();

const view = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
function linkTo(changes) {
  return `#${new URLSearchParams(Object.entries({ ...view(), ...changes }).filter(([, value]) => value))}`;
}

async function get(path) {
  const response = await fetch(new URL(`api/${path}`, location.origin + location.pathname));
  if (response.status === 404) return null;
  if (!response.ok) throw new Error((await response.json()).error);
  return response.json();
}

const involves = (item, name) =>
  item.accounts.includes(name) || item.rings.some((ring) => ring.transactions.some((hop) => [hop.source, hop.target].includes(name)));

const backend = report
  ? {
      cases({ account, rule }) {
        const name = /^0x[0-9a-f]+$/i.test(account) ? account.toLowerCase() : account;
        const found = report.cases.filter((it) => (!name || involves(it, name)) && (!rule || it.rules.includes(rule)));
        return { total: found.length, cases: found.slice(0, listed) };
      },
      case: (id) => report.cases.find((it) => it.id === id),
    }
  : {
      cases: (filters) => get(`cases?${new URLSearchParams({ ...filters, limit: listed })}`),
      case: (id) => get(`cases/${encodeURIComponent(id)}`),
    };

// Leaves an unchanged part alone, so that a refresh costs no one their selection or focus.
function draw(id, data, build) {
  const key = JSON.stringify(data);
  if (drawn.get(id) === key) return;
  drawn.set(id, key);
  byId(id).replaceChildren();
  fill(byId(id), {}, [build()]);
}

const level = (score) => (score >= 60 ? "high" : score >= 40 ? "medium" : "low");
const route = (accounts, most) => [...accounts, accounts[0]].map((name) => isolate(shorten(name, most))).join(" → ");
const accountLink = (account, most = 44) => html("a", { href: linkTo({ account }), title: account }, shorten(account, most));

const party = (account, owner) => [accountLink(account), owner !== account && [html("span", { class: "muted" }, " of "), accountLink(owner)]];
const worth = (value, most) => (value ? `worth ${money(value.replace(/^([1-9]\d*\.\d\d)\d+$/, "$1…"), "", most)}` : "");

function table(columns, rows) {
  const cell = (tag, content, index) => html(tag, { class: columns[index].startsWith("#") ? "number" : "" }, content);
  return html("div", { class: "scroll" }, html("table", {},
    html("tr", {}, columns.map((name, index) => cell("th", name.replace("#", ""), index))),
    rows.map((row) => html("tr", {}, row.map((content, index) => cell("td", content, index))))));
}

function caseItem(item, current) {
  const details = [item.returned_share != null && `${percent(item.returned_share)} back`, duration(item.duration_seconds), plural(item.alert_count, "alert")];
  return html("li", {}, html("a", { href: linkTo({ case: item.id, ring: "" }), "aria-current": item.id === current },
    html("span", { class: `score ${level(item.score)}` }, String(Math.round(item.score))),
    html("span", {}, html("b", {}, money(item.amount, item.asset, 16) || worth(item.value, 16) || plural(item.ring.length, "account"))),
    html("span", {}, route(item.ring.slice(0, 8), 14)),
    html("span", { class: "muted" }, details.filter(Boolean).join(" · ")),
    html("span", { class: "muted", title: item.why }, item.why)));
}

function reasonsView(item, ring) {
  const leads = ring === item.rings[0];
  const repeats = { points: item.factors.repetition * weights.repetition, out_of: weights.repetition, text: `${plural(item.alert_count, "alert")} in this case` };
  const reasons = leads && ring.scoring === "classic" ? [...ring.reasons, repeats] : ring.reasons;
  return [
    html("h3", {}, leads ? "Why this score" : `Why this ring scores ${ring.score.toFixed(1)}`),
    html("div", { class: "reasons" }, bars(reasons.map((it) => [it.text, it.points / it.out_of, `${it.points.toFixed(1)} of ${it.out_of}`]))),
    html("p", { class: "muted" }, `Scoring: ${ring.scoring}`),
  ];
}

function caseView(item, chosen) {
  const ring = item.rings[chosen] ?? item.rings[0];
  const hasValues = Boolean(ring.value || ring.unrated);
  const others = item.rings.map((it, index) => html("a", { href: linkTo({ case: item.id, ring: index }), "aria-current": it === ring },
    `${Math.round(it.score)}: ${plural(it.accounts.length, "hop")}, ${moment(it.transactions.at(-1).time).slice(0, 16)}`));
  return [
    html("div", { class: "title" },
      html("h2", {}, "Score ", html("span", { class: level(item.score) }, item.score.toFixed(1))),
      html("span", { class: "muted" }, `case ${item.id} · ${item.rules.join(", ")} · times in UTC`),
      html("a", { href: `#case=${item.id}` }, "Link to this case")),
    html("dl", {}, facts([
      ["Went all the way round", [money(ring.amount, ring.transactions[0].asset), worth(ring.value)].filter(Boolean).join(", ") || "–"],
      ["Came back", percent(ring.returned_share)],
      ["Took", duration(ring.duration_seconds)],
      ["Cycles in this ring", count(ring.cycle_count)],
      ["Alerts in this case", count(item.alert_count)],
    ])),
    html("div", { class: "columns" },
      html("div", {}, html("h3", {}, "Ring"), drawRing(ring, linkTo)),
      html("div", {},
        reasonsView(item, ring),
        html("h3", {}, plural(item.accounts.length, "account")),
        html("div", { class: "chips" }, item.accounts.slice(0, 100).map((account) => accountLink(account, 22))),
        item.rings.length > 1 && [html("h3", {}, "Highest-scoring rings"), html("div", { class: "chips" }, others)])),
    html("h3", {}, "Timeline"),
    drawTimeline(ring.transactions.slice(0, 1000)),
    table(["Hop", "Time", "From", "To", "#Amount", ...(hasValues ? ["#Value"] : []), "Id"], ring.transactions.slice(0, 1000).map((hop, index) =>
      [String(index + 1), moment(hop.time), party(hop.source, ring.accounts[index]), party(hop.target, ring.accounts[index + 1] ?? ring.accounts[0]),
        money(hop.amount, hop.asset), ...(hasValues ? [money(hop.value) || (hop.amount ? "no rate" : "")] : []),
        html("span", { title: hop.id ?? "" }, shorten(hop.id ?? "", 20))])),
    item.events.length > 1 && [
      html("h3", {}, "Latest alerts"),
      table(["Time", "Rule", "#Rings", "#Cycles", "Alert"], item.events.toReversed().map((event) =>
        [moment(event.time), event.rule, ...[event.ring_count, event.cycle_count].map((n) => (event.complete ? "" : "≥ ") + count(n)), event.id]))],
  ];
}

function sweepView(sweep) {
  const lengths = Object.entries(sweep.circuits_by_length ?? {});
  const most = Math.max(...lengths.map(([, circuits]) => circuits));
  const top = sweep.top_accounts ?? [];
  return [
    html("div", { class: "title" }, html("h2", {}, "Last sweep"),
      html("span", { class: sweep.status === "complete" ? "good" : "high" }, sweep.status.replace("_", " ")),
      html("span", { class: "muted" }, `${moment(sweep.started_at)} UTC · ${duration(sweep.seconds)} on the ${sweep.device.toUpperCase()}`)),
    sweep.problem && html("p", { class: "high" }, sweep.problem),
    html("dl", {}, facts([
      ["Transactions", count(sweep.transactions ?? 0)],
      ["Components", count(sweep.components?.count ?? 0)],
      ["Girth", String(sweep.girth ?? "–")],
      ["Circuits", count(sweep.circuits)],
      ["Complete up to length", String(sweep.complete_up_to_length)],
      ["New alerts", count(sweep.alerts) + (sweep.alerts_capped ? " (capped)" : "")],
    ])),
    lengths.length > 0 && html("div", { class: "columns" },
      html("div", {},
        html("h3", {}, "Circuits by length"), bars(lengths.map(([length, circuits]) => [length, circuits / most, count(circuits)])),
        html("h3", {}, "A longest circuit"), html("p", {}, route(sweep.longest.slice(0, 50), 20))),
      html("div", {}, html("h3", {}, "In most circuits"),
        bars(top.map((it) => [accountLink(it.account, 22), it.circuits / top[0].circuits, count(it.circuits)])))),
  ];
}

function offerRules(rules) {
  const names = [...new Set([...rules, view().rule].filter(Boolean))];
  draw("rule", names, () => [html("option", { value: "" }, "All rules"), names.map((name) => html("option", { value: name }, name))]);
  byId("rule").value = view().rule ?? "";
}

function showHealth(problem) {
  draw("health", problem, () => html("b", { class: problem ? "high" : "good" }, `● ${problem || "Healthy"}`));
}

async function showStatus() {
  const [status, now] = [await get("status"), performance.now()];
  const rate = lastCount && ((status.transactions - lastCount.transactions) * 1000) / (now - lastCount.now);
  lastCount = { transactions: status.transactions, now };
  showHealth(Object.entries(status.problems).map(([part, problem]) => `${part}: ${problem}`).join("; "));
  draw("status", [status, rate], () => facts([
    ["Per second", rate === null ? "–" : count(Math.max(Math.round(rate), 0))],
    ["Lag", count(status.lag)],
    ["In the window", count(status.window_transactions)],
    ["Alerts", count(status.alerts)],
    ["Dead letters", count(status.rejected)],
    ["Event time", status.clock ? moment(status.clock) : "–"],
  ]));
  offerRules(status.rules);
  const sweep = await get("sweep");
  byId("sweep").hidden = !sweep;
  if (sweep) draw("sweep", [sweep, location.hash], () => sweepView(sweep));
}

async function showCases() {
  const [mine, { account = "", rule = "", case: wanted, ring = 0 }] = [++turn, view()];
  const { total, cases } = await backend.cases({ account, rule });
  firstCase ??= cases[0]?.id;
  const id = wanted ?? firstCase;
  const item = id && (await backend.case(id));
  if (mine !== turn) return;
  byId("total").textContent = `${plural(total, "case")}, highest score first`;
  byId("more").hidden = cases.length >= total || (!report && listed >= MOST_LISTED);
  draw("cases", [cases, id, location.hash], () => cases.map((it) => caseItem(it, id)));
  const absent = id ? "There is no such case. It may have expired." : account || rule ? "No case matches." : "No case so far.";
  draw("case", [item, absent, location.hash], () => (item ? caseView(item, Number(ring)) : html("p", { class: "muted" }, absent)));
}

const guarded = (task) => task().catch((error) => showHealth(error instanceof TypeError ? "No answer from the daemon" : error.message));

function followAddress() {
  byId("account").value = view().account ?? "";
  byId("rule").value = view().rule ?? "";
  firstCase = null;
  guarded(showCases);
}

function applyFilters(event) {
  event.preventDefault();
  listed = PAGE_SIZE;
  location.hash = linkTo({ account: byId("account").value.trim(), rule: byId("rule").value, case: "", ring: "" });
}

async function refresh() {
  await guarded(() => showStatus().then(showCases));
  setTimeout(refresh, REFRESH_MS);
}

for (const name of ["submit", "change"]) byId("filters").addEventListener(name, applyFilters);
byId("more").addEventListener("click", () => {
  listed += PAGE_SIZE;
  guarded(showCases);
});
addEventListener("hashchange", followAddress);
followAddress();
if (report) {
  const kept = report.total > report.cases.length ? `, the top ${count(report.cases.length)} here` : "";
  fill(byId("status"), {}, facts([
    ["File", report.source], ["Transactions", count(report.transactions)], ["Skipped", count(report.rejected)], ["Cases", count(report.total) + kept],
  ]));
  offerRules(report.cases.flatMap((it) => it.rules));
} else {
  refresh();
}
