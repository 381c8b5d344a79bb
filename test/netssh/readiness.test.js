// The wait on a descriptor, on which a listener and a master rest.
import assert from "node:assert/strict";
import { test } from "node:test";
import { ROOT, mustRun } from "../support/run.js";

// In a process of its own, since the test runner's hooks would hide the fault.
const PROGRAM = `
  import { pipe, write } from "./src/platform/posix/libc.ts";
  import { watchReadiness } from "./src/platform/posix/readiness.ts";
  const [reader, writer] = pipe();
  write(writer, Buffer.of(0));
  const counts = [];
  while (counts.length < 20) {
    let [calls, stop] = [0];
    await new Promise((resolve) => (stop = watchReadiness(reader, "readable", () => resolve(calls++))));
    stop();
    counts.push(calls);
  }
  console.log(JSON.stringify(counts));`;

test("a promise that a watch resolves goes on before the next call", async () => {
  const words = ["--import", "tsx", "--input-type=module", "-e", PROGRAM];
  assert.deepEqual(JSON.parse(await mustRun(process.execPath, words, { cwd: ROOT })), Array(20).fill(1));
});
