// Compares tssh with the newest ssh and other clients, against the newest sshd:  bench [ROW-NAME...]
// BENCH_SCALE multiplies the number of runs.
// A row's `sample` takes one figure for one client, and `prepare` starts what that needs. With a `link`, the row crosses
// real TCP (see rig.js). With a list of titles, `sample` gives a list of figures, and `target` and `unit` may be lists.
import { cpus, totalmem } from "node:os";
import { FAR_LINK } from "../../test/support/far-link.js";
import { HAS_NEWEST } from "../../test/support/peers.js";
import { inTurn, median } from "./measure.js";
import { startRig } from "./rig.js";
import { BULK_ROWS } from "./bulk-rows.js";
import { COPY_ROWS } from "./copy-rows.js";
import { LIBRARY_ROWS } from "./library-rows.js";
import { LOGIN_ROWS } from "./login-rows.js";
import { RESUME_ROWS } from "./resume-rows.js";
import { ROAMING_ROWS } from "./roaming-rows.js";

const ROWS = [...LOGIN_ROWS, ...BULK_ROWS, ...COPY_ROWS, ...LIBRARY_ROWS, ...RESUME_ROWS, ...ROAMING_ROWS];

if (!HAS_NEWEST) throw new Error("The benchmark needs the newest OpenSSH: run scripts/install-peers");
const named = process.argv.slice(2);
const unknown = named.filter((name) => !ROWS.some((row) => row.name === name));
if (unknown.length > 0) throw new Error(`No row ${unknown}. There are: ${ROWS.map(({ name }) => name).join(" ")}`);

const line = (cells) => console.log(`| ${cells.join(" | ")} |`);
const figure = (value, unit) => `${value.toFixed(value < 10 ? 2 : 0)} ${unit}`;
const COLUMNS = ["tssh", "ssh"];

function show(row, samples) {
  for (const [index, title] of [row.title].flat().entries()) {
    const own = (value) => (Array.isArray(value) ? value[index] : value);
    const figures = (name) => samples[name]?.map(own).filter((value) => value !== undefined) ?? [];
    const cell = (name) => (figures(name).length > 0 ? figure(median(figures(name)), own(row.unit) ?? "ms") : "");
    const ratios = figures("ssh").map((value, run) => figures("tssh")[run] / value);
    const others = Object.keys(samples).filter((name) => !COLUMNS.includes(name) && cell(name));
    const cells = [...COLUMNS.map(cell), others.map((name) => `${name} ${cell(name)}`).join("; ")];
    line([title, ...cells, ratios.length > 0 ? median(ratios).toFixed(2) : "", own(row.target) ?? ""]);
  }
}

const rigs = new Map();
try {
  console.log(
    `${cpus().length} x ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.version}\n`,
  );
  line(["work", ...COLUMNS, "others", "tssh / ssh", "target"]);
  line(Array(COLUMNS.length + 4).fill("---"));
  for (const row of ROWS.filter(({ name }) => named.length === 0 || named.includes(name))) {
    if (row.link && FAR_LINK.skip) {
      line([[row.title].flat()[0], `left out, since it needs a link of real TCP: ${FAR_LINK.skip}`]);
      continue;
    }
    const key = JSON.stringify([row.link, row.serverConfig]);
    if (!rigs.has(key)) rigs.set(key, await startRig(row));
    const rig = rigs.get(key);
    // dbclient may be missing. Any other name that the rig does not have, such as mosh, is the row's own to start.
    const find = (name) => rig.clients.find((client) => client.name === name) ?? (name === "dbclient" ? [] : { name });
    show(row, await inTurn((row.clients ?? COLUMNS).flatMap(find), row, rig));
  }
} finally {
  for (const rig of rigs.values()) await rig.stop();
}
