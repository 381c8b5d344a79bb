// run-tests.js WHAT...
// Runs checks side by side on a checkout that is built. WHAT is "lint", "tests", "openssh", or a test file.
//
// One job runs for each core. Many tests mostly wait, so while the cores are idle more are started, up to twice as many.
// JOBS=N sets the number instead.
import { spawn } from "node:child_process";
import { once } from "node:events";
import * as fs from "node:fs";
import { availableParallelism, cpus, tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { needs, unpackedNode } from "../test/support/peers.js";

const [fewest, most] = [1, 2].map((each) => Number(process.env.JOBS) || each * availableParallelism());
const IDLE_SAMPLE_MS = 1000;
const IDLE_CORES_FOR_ANOTHER_JOB = 0.6;
const JOB_LIMIT_MS = 20 * 60_000;
/** These start first, so that the run does not end with one of them alone. The rest go by the size of their file. */
const LONGEST = /^(lint|test\/(windows\/|ship\/(install|binary|windows))|openssh )/;

process.chdir(join(import.meta.dirname, ".."));

const testsIn = (folder) =>
  fs.readdirSync(`test/${folder}`).flatMap((name) => (name.endsWith(".test.js") ? `test/${folder}/${name}` : []));

/** Two jobs with the same `subject` never overlap, as a test file may use a fixed port or name. */
function testJob(file, variant = "", env = {}) {
  const command = ["node", "--import", "tsx", "--test-reporter=spec", file];
  return { name: file + variant, subject: file, size: fs.statSync(file).size, command, env, isTestFile: true };
}

function testJobs() {
  const folders = fs.readdirSync("test", { withFileTypes: true }).filter((entry) => entry.isDirectory());
  const sharing = ["master", "pairings", "isolation", "lending", "background", "connect"];
  return [
    ...folders.flatMap(({ name }) => testsIn(name)).map((file) => testJob(file)),
    ...sharing.map((name) => testJob(`test/mux/${name}.test.js`, ", with no front end", { TSSH_NO_FRONT_END: "1" })),
    ...jobsOnNode("24", ["session", "transport", "library"]),
    // Its streams give what they hold one chunk at a time, and its event loop runs no promise unasked.
    ...jobsOnNode("26", ["forward", "netssh"]),
  ];
}

function jobsOnNode(version, folders) {
  const { skip } = needs(`node${version}`);
  if (skip) console.log(`﹣ The tests on Node ${version} # ${skip}`);
  const PATH = unpackedNode(version) + delimiter + process.env.PATH;
  return skip ? [] : folders.flatMap(testsIn).map((file) => testJob(file, `, on Node ${version}`, { PATH }));
}

const plainJob = (name, command) => ({ name, subject: name, size: 0, command });

function opensshJobs() {
  const lines = fs.readFileSync("scripts/regress-scripts.txt", "utf8").match(/^[^#\s].*/gm);
  return lines.map((line, index) => {
    const [name, subject = name] = line.split(" ");
    const env = { FIRST_PORT: String(21_000 + 20 * index) };
    return { ...plainJob(`openssh ${name}`, ["scripts/regress", name]), subject, env };
  });
}

const GROUPS = {
  lint: () => [plainJob("lint", ["scripts/lint/run"]), plainJob("lint: types", ["node_modules/.bin/tsc", "--noEmit"])],
  tests: testJobs,
  openssh: opensshJobs,
};

const totals = { tests: 0, pass: 0, fail: 0, cancelled: 0, skipped: 0 };
const logs = fs.mkdtempSync(join(tmpdir(), "tssh-logs-"));
const running = new Map();
const finished = [];
process.on("exit", () => {
  for (const { child } of running.values()) child.kill();
  fs.rmSync(logs, { recursive: true, force: true });
});
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));

/** Output goes to a file, since a process that a test left behind would keep a pipe open. */
function start(job) {
  const log = join(logs, job.name.replace(/\W/g, "-"));
  const fd = fs.openSync(log, "a");
  const options = { env: { ...process.env, ...job.env }, stdio: ["ignore", fd, fd], timeout: JOB_LIMIT_MS };
  const child = spawn(job.command[0], job.command.slice(1), options);
  fs.closeSync(fd);
  const began = Date.now();
  const done = once(child, "exit").then(([code]) => {
    running.delete(job.subject);
    report(job, code === 0, Math.round((Date.now() - began) / 1000), fs.readFileSync(log, "utf8"));
  });
  running.set(job.subject, { child, done });
}

function report({ name, isTestFile }, passed, seconds, log) {
  let isCounted = false;
  const output = log.replace(
    /^ℹ (tests|suites|pass|fail|cancelled|skipped|todo|duration_ms) ([\d.]+)\n/gm,
    (_, key, count) => {
      isCounted = true;
      if (key in totals) totals[key] += Number(count);
      return "";
    },
  );
  // A file that ends before its count has not run all its tests, and must say why.
  const isSkipped = passed && /^﹣ the rest of /m.test(output);
  const ok = passed && (!isTestFile || isCounted || isSkipped);
  finished.push({ name, ok, isSkipped, seconds, output });
  console.log(`==== ${name}: ${ok ? "" : "FAILED, "}${seconds} s\n${output}`);
}

async function idleCores() {
  const idleMs = () => cpus().reduce((sum, { times }) => sum + times.idle, 0);
  const before = idleMs();
  await sleep(IDLE_SAMPLE_MS);
  return (idleMs() - before) / IDLE_SAMPLE_MS;
}

const waiting = process.argv.slice(2).flatMap((what) => GROUPS[what]?.() ?? testJob(what));
const rank = ({ name, size }) => (LONGEST.test(name) ? 1e9 : 0) + size;
waiting.sort((one, other) => rank(other) - rank(one));

let hasRoom = false;
while (waiting.length > 0 || running.size > 0) {
  const next = waiting.findIndex(({ subject }) => !running.has(subject));
  if (next >= 0 && running.size < (hasRoom ? most : fewest)) {
    start(...waiting.splice(next, 1));
    hasRoom = false;
  } else {
    const idle = await Promise.race([idleCores(), ...[...running.values()].map(({ done }) => done)]);
    hasRoom = idle >= IDLE_CORES_FOR_ANOTHER_JOB;
  }
}

const failed = finished.filter(({ ok }) => !ok);
for (const { name, output } of failed) {
  console.log(`==== FAILED: ${name}\n${output.slice(Math.max(0, output.indexOf("✖ failing tests:")))}`);
}
const slowest = finished.toSorted((one, other) => other.seconds - one.seconds).slice(0, 10);
console.log(
  `The slowest:\n${slowest.map(({ name, seconds }) => `${String(seconds).padStart(6)} s  ${name}`).join("\n")}\n`,
);
const skipped = finished.filter(({ isSkipped }) => isSkipped).length;
const minutes = (process.uptime() / 60).toFixed(1);
console.log(`${finished.length} jobs in ${minutes} minutes: ${failed.length} failed, ${skipped} skipped`);
if (totals.tests > 0) for (const [key, count] of Object.entries(totals)) console.log(`ℹ ${key} ${count}`);
process.exitCode = failed.length > 0 || finished.length === 0 ? 1 : 0;
