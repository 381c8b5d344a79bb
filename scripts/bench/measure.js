// Timing, and the order of runs.
import { shell } from "../../test/support/run.js";

const SCALE = Number(process.env.BENCH_SCALE ?? 1);

export const quote = (words) => words.map((word) => `'${word.replaceAll("'", "'\\''")}'`).join(" ");

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** The wall time of a shell pipeline in ms, by the shell's own clock. It must succeed and print what is expected. */
export async function timed(pipeline, expected = "") {
  const script = `set -o pipefail; from=$EPOCHREALTIME; ${pipeline} || exit; echo "$from $EPOCHREALTIME"`;
  const { code, stdout, stderr } = await shell(script, { timeout: 0 });
  const [, output, from, to] = /^([^]*?)([\d.]+) ([\d.]+)\n$/.exec(stdout) ?? [];
  if (code !== 0 || output !== expected) throw new Error(`${pipeline}\nexited ${code}, with: ${stdout}${stderr}`);
  return (to - from) * 1000;
}

/** Takes a row's samples with the clients in turn, so that a change in the machine's load meets them all alike. */
export async function inTurn(clients, { runs, warmUp = true, prepare, sample }, rig) {
  const samples = Object.fromEntries(clients.map(({ name }) => [name, []]));
  const held = [];
  try {
    for (const client of clients) held.push(await prepare?.(client, rig));
    for (let run = warmUp ? -1 : 0; run < Math.ceil(runs * SCALE); run++) {
      for (const [index, client] of clients.entries()) {
        const value = await sample(client, rig, held[index]);
        if (run >= 0) samples[client.name].push(value);
      }
    }
  } finally {
    for (const each of held) await each?.stop();
  }
  return samples;
}
