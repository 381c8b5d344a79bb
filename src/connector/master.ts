// Whether a connection goes through the master at ControlPath. The command and the library both decide it here.
import { abortable } from "../base/async.js";
import type { Context } from "../base/context.js";
import type { Settings } from "../config/settings.js";
import { Connection } from "../connection/connection.js";
import type { ControlClient } from "../mux/client/client.js";
import type { Link } from "./link.js";

/** Why the caller should dial. After "refused" the path is taken, so it cannot become the master either. */
export type NoMaster = "no master" | "refused";

type Shared = Settings & { controlPath: string };

export function looksForMaster(settings: Settings): settings is Shared {
  const { controlPath, controlMaster } = settings;
  return controlPath !== undefined && controlMaster !== "yes" && controlMaster !== "ask";
}

export function wantsToBeMaster(settings: Settings): settings is Shared {
  return settings.controlPath !== undefined && settings.controlMaster !== "no";
}

/** `removeStale` is for a caller that may become the master itself. */
export async function findMaster(
  settings: Settings,
  context: Context,
  { removeStale = false } = {},
): Promise<ControlClient | NoMaster> {
  if (!looksForMaster(settings)) return "no master";
  const { limitsReverseSocks, openControl } = await import("../mux/client/client.js");
  const master = await openControl(settings.controlPath, context, { timeout: settings.connectTimeout, removeStale });
  if (master === undefined) return "no master";
  if (!limitsReverseSocks(settings)) return master;
  master.close();
  context.log.error("a master cannot apply a client's PermitRemoteOpen");
  return "refused";
}

/** Switches to proxy mode. The link owns the master's socket from here on. */
export async function linkThrough(master: ControlClient, settings: Settings, context: Context): Promise<Link> {
  try {
    const connection = new Connection(await abortable(master.proxy(), context.signal), context);
    connection.setChannelTimeouts(settings.channelTimeout);
    const { controlPath } = settings;
    return { connection, settings, controlPath, restricted: master.restricted, close: () => connection.close() };
  } catch (error) {
    master.close();
    throw error;
  }
}
