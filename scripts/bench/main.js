// Compares tssh with OpenSSH 10's ssh and other clients, against one sshd 10:  bench [ROW-NAME...]
// BENCH_SCALE multiplies the number of runs.
import { cpus, totalmem } from "node:os";
import { HAS_OPENSSH10 } from "../../test/support/peers.js";
import { inTurn, median } from "./measure.js";
import { startRig } from "./rig.js";
import { ROWS } from "./rows.js";

if (!HAS_OPENSSH10) throw new Error("The benchmark needs OpenSSH 10: run scripts/openssh10");
const named = process.argv.slice(2);
const unknown = named.filter((name) => !ROWS.some((row) => row.name === name));
if (unknown.length > 0) throw new Error(`No row ${unknown}. There are: ${ROWS.map(({ name }) => name).join(" ")}`);

const line = (cells) => console.log(`| ${cells.join(" | ")} |`);
const figure = (value, unit) => `${value.toFixed(value < 10 ? 2 : 0)} ${unit}`;
const COLUMNS = ["tssh", "ssh", "ssh, AES-GCM", "dbclient", "ssh2"];

const rig = await startRig();
try {
  console.log(
    `${cpus().length} x ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.version}\n`,
  );
  line(["work", ...COLUMNS, "tssh / ssh", "target"]);
  line(Array(COLUMNS.length + 3).fill("---"));
  for (const row of ROWS.filter(({ name }) => named.length === 0 || named.includes(name))) {
    const clients = rig.clients.filter(({ name }) => (row.clients ?? COLUMNS).includes(name));
    const samples = await inTurn(clients, row, rig);
    const cell = (name) => (samples[name] ? figure(median(samples[name]), row.unit ?? "ms") : "");
    const ratio = samples.ssh && median(samples.tssh.map((value, run) => value / samples.ssh[run])).toFixed(2);
    line([row.title, ...COLUMNS.map(cell), ratio ?? "", row.target]);
  }
} finally {
  await rig.stop();
}
