// Offers a link of our own at the ControlPath: the link to the host, or the one to a jump host.
import type { Settings } from "../../../config/settings.js";
import { type Link, connect } from "../../../connector/connect.js";
import { wantsToBeMaster, findMaster } from "../../../connector/master.js";
import { Forwarder } from "../../../forward/forwarder.js";
import type { ControlMaster } from "../../../mux/master/master.js";
import { terminal } from "../../../platform/index.js";
import { QuietExit } from "../../process/exit.js";
import type { Run } from "../run.js";

/** Shares the link, if the settings say so and the path is free. The socket goes with the process at the latest. */
export async function startMaster(link: Link, forwarder: Forwarder, run: Run): Promise<ControlMaster | undefined> {
  const { settings, context } = run;
  if (!wantsToBeMaster(settings)) return undefined;
  const { ControlMaster } = await import("../../../mux/master/master.js");
  const frontEnd = (await import("./front-end/serve.js")).frontEndService(link, forwarder, run);
  const { connection, secure, restricted } = link;
  const host = { connection, secure, restricted, forwarder, settings, context, frontEnd };
  const master = await ControlMaster.start(settings.controlPath, host);
  if (master === undefined) return undefined;
  const withdraw = frontEnd?.announce();
  const close = (): void => {
    withdraw?.();
    void master.close();
  };
  process.on("exit", close);
  void link.connection.closed.then(terminal.onResize(() => master.resizePassengers()));
  void master.stopped.then(() => {
    withdraw?.();
    process.off("exit", close);
  });
  await (await import("../registry.js")).register("master", forwarder, run);
  return master;
}

/** Only one process can see a loop of jumps, so a chain longer than this is finished within one. */
const MAX_PERSISTING_HOPS = 5;

/** A jump host gets a ControlMaster of its own, as it would under the ssh that ProxyJump stands for. */
export async function reachSharedJumpHost(hop: Settings, ordinary: () => Promise<Link>, run: Run): Promise<Link> {
  const { context, parent } = run;
  const existing = await findMaster(hop, context, { removeStale: true });
  if (typeof existing !== "string") existing.close();
  if (existing !== "no master") return ordinary();
  const settings: Settings = {
    ...hop,
    forwards: [],
    tunnel: "no",
    forkAfterAuthentication: false,
    permitLocalCommand: false,
  };
  if (hop.controlPersist === undefined || (parent?.depth ?? 0) >= MAX_PERSISTING_HOPS) {
    return shareWhileInUse(await ordinary(), { ...run, settings });
  }
  const { startBackground } = await import("../../process/background.js");
  const outcome = await startBackground("hop", { ...run, settings, invocation: { ...run.invocation, long: {} } });
  // A status of 0 means that another master took the path first, and will do as well.
  if (typeof outcome === "number" && outcome !== 0) throw new QuietExit(outcome);
  try {
    return await connect({ ...hop, controlMaster: "no" }, context, { configFile: run.invocation.configFile });
  } finally {
    if (typeof outcome === "function") outcome();
  }
}

async function shareWhileInUse(link: Link, run: Run): Promise<Link> {
  if (link.secure === undefined) return link;
  const forwarder = new Forwarder(run.settings, run.context);
  forwarder.attach(link);
  const master = await startMaster(link, forwarder, run);
  void link.connection.closed.then(() => forwarder.close());
  void master?.exitRequested.then(() => link.close());
  return link;
}
