import type { Context } from "../base/context.js";
import type { Settings } from "../config/settings.js";
import type { Connection } from "../connection/connection.js";
import type { Forwarder } from "../forward/forwarder.js";
import type { SecureTransport } from "../transport/secure-transport.js";

/** The logged-in connection that a master shares, and the settings that it was made with. */
export interface MasterHost {
  readonly connection: Connection;
  readonly secure: SecureTransport | undefined;
  readonly forwarder: Forwarder;
  readonly settings: Settings;
  readonly context: Context;
}
