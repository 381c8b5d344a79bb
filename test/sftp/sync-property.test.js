// What a sync keeps to, on random pairs of trees.
import { rmSync } from "node:fs";
import { after } from "node:test";
import { connect } from "../../dist/index.js";
import { property } from "../support/property.js";
import { scratch } from "../support/run.js";
import { startSshd } from "../support/sshd.js";
import { checkSync, randomPair } from "./random-trees.js";

const server = await startSshd();
const client = await connect("server", { configFile: server.config });
after(async () => {
  await client.close();
  await server.stop();
});

const folder = `${scratch()}/pair`;
property(
  "a sync spares what is excluded, does what its dry run said, and leaves nothing for a second run",
  async (random) => {
    rmSync(folder, { recursive: true, force: true });
    const pair = randomPair(random, folder);
    await checkSync(pair, client[random.pick(["upload", "download"])].bind(client));
  },
  { runs: 150 },
);
