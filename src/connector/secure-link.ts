import { prepareLogin } from "../auth/login.js";
import type { Context } from "../base/context.js";
import { SshError } from "../base/errors.js";
import { startTimer } from "../base/time.js";
import type { Settings } from "../config/settings.js";
import { Connection } from "../connection/connection.js";
import { keepAlive } from "../connection/keepalive.js";
import { startTransport } from "../transport/handshake.js";
import type { SecureTransport } from "../transport/secure-transport.js";
import { type HostTrust, openHostTrust } from "../trust/host-trust.js";
import type { ConnectOptions, Link } from "./link.js";
import { markTraffic } from "./quality-of-service.js";
import type { Route } from "./route.js";

/** How long a host that took our TCP connection may stay silent, when ConnectTimeout does not say. */
const GREETING_SECONDS = 120;
/** How long closing waits for a host to prove the new keys that it announced. */
const PROOF_WAIT_MS = 5000;

/** Exchanges keys, checks the host and logs in, over a route that has our greeting. */
export async function secureLink(
  route: Route,
  settings: Settings,
  context: Context,
  options: ConnectOptions,
): Promise<Link> {
  const peer = `${route.tcp?.address ?? settings.hostName} port ${settings.port}`;
  const trust = await openHostTrust(settings, context, { address: route.tcp?.address });
  const exchange = exchangeKeys(route, peer, trust, settings, context);
  exchange.catch(() => undefined);
  const login = prepareLogin(settings, context);
  let secure: SecureTransport | undefined;
  try {
    secure = await exchange;
    await login.run(secure, { restricted: trust.restricted, peer, socket: route.tcp?.socket });
  } catch (error) {
    await secure?.close();
    throw error;
  } finally {
    login.close();
  }

  const connection = new Connection(secure, context);
  const hostKeysLearnt = learnHostKeys(connection, secure, trust, settings);
  connection.setChannelTimeouts(settings.channelTimeout);
  keepAlive(connection, settings);
  if (route.tcp) markTraffic(route.tcp.socket, settings, context, options.interactive ?? false);
  const freed = connection.closed.then(route.close);
  const close = async (): Promise<void> => {
    await hostKeysLearnt();
    await connection.close();
    await freed;
  };
  return { connection, settings, secure, restricted: trust.restricted, close };
}

async function exchangeKeys(
  route: Route,
  peer: string,
  trust: HostTrust,
  settings: Settings,
  context: Context,
): Promise<SecureTransport> {
  // A proxy command may be waiting for the user, so only ConnectTimeout hurries it.
  const seconds = settings.connectTimeout || (settings.proxyCommand === undefined ? GREETING_SECONDS : 0);
  let silence: SshError | undefined;
  const giveUp = (): void => {
    silence = new SshError("ETIMEDOUT", `Connection timed out during banner exchange with ${peer}`);
    route.stream.destroy(silence);
  };
  const timer = seconds > 0 ? startTimer(giveUp, seconds * 1000) : undefined;
  try {
    return await startTransport(route.stream, {
      settings,
      context,
      peer,
      hostKeyAlgorithms: trust.algorithms,
      verifyHostKey: (key) => trust.verify(key),
      onGreeted: () => clearTimeout(timer),
    });
  } catch (error) {
    throw silence ?? error;
  } finally {
    clearTimeout(timer);
  }
}

/** UpdateHostKeys. The result waits for an update that is under way. */
function learnHostKeys(
  connection: Connection,
  secure: SecureTransport,
  trust: HostTrust,
  settings: Settings,
): () => Promise<void> {
  let learning: Promise<void> | undefined;
  connection.onRequest("hostkeys-00@openssh.com", (fields) => {
    if (secure.hostProof === undefined) return false;
    learning ??= trust.learnHostKeys(fields, {
      sessionId: secure.sessionId,
      hostKeyAlgorithm: secure.hostProof.algorithm,
      request: (name, proofFields) => connection.request(name, proofFields),
    });
    return true;
  });
  return async () => {
    if (settings.updateHostKeys === "ask") return learning;
    // Closing rejects the request for proof, which ends the update.
    const timer = setTimeout(() => void connection.close(), PROOF_WAIT_MS);
    await learning;
    clearTimeout(timer);
  };
}
