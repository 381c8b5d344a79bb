// RFC 4252 §7, with RFC 8332's choice of hash and OpenSSH's host-bound signatures.
import { describeError, AbortError } from "../base/errors.js";
import { printableLine } from "../base/printable.js";
import { plainAlgorithm, signatureAlgorithmsFor } from "../keys/signature.js";
import type { PublicKey } from "../keys/types.js";
import { openSshRelease } from "../transport/quirks.js";
import { Reader } from "../wire/reader.js";
import { Writer } from "../wire/writer.js";
import type { Verdict } from "./dialogue.js";
import { describeIdentity, type Identity, type OpenedKey } from "./identity.js";
import { objectionTo } from "./keyring.js";
import type { Login, LoginMethod } from "./methods.js";

const PK_OK = 60;

/** Takes an offer that has been sent to its verdict. Undefined if the key was wanted but could not sign. */
type Finish = () => Promise<Verdict | undefined>;

export async function publicKeyMethod(login: Login): Promise<PublicKeyMethod> {
  const { sessionId, hostProof } = login.secure;
  const identities = await login.keyring.identities(hostProof && { sessionId, hostProof, forwarding: false });
  return new PublicKeyMethod(login, identities);
}

class PublicKeyMethod implements LoginMethod {
  private untried: number;
  /** The keys that were taken before the server knew the user, each with the algorithm that suited it then. */
  private readonly early = new Map<Identity, string | undefined>();

  constructor(
    private readonly login: Login,
    /** A key that has been tried goes to the back. */
    private readonly queue: Identity[],
  ) {
    this.untried = queue.length;
    for (const identity of queue) this.note("Will attempt key", identity);
  }

  async attempt(): Promise<Verdict | undefined> {
    this.reconsider();
    for (let identity = this.take(); identity; identity = this.take()) {
      const verdict = await (await this.offer(identity))?.();
      if (verdict) return verdict;
    }
    return undefined;
  }

  /** Sends the first offer without waiting for any answer. It stops at a file that might need a prompt. */
  async offerAhead(): Promise<Finish | undefined> {
    while (this.queue[0]?.key || this.queue[0]?.absent) {
      const identity = this.take();
      if (identity?.key) this.early.set(identity, this.algorithmsFor(identity.key)[0]);
      const finish = identity && (await this.offer(identity));
      if (finish || identity === undefined) return finish;
    }
    return undefined;
  }

  restart(): void {
    this.untried = this.queue.length;
    this.early.clear();
  }

  /** sshd may announce other algorithms once it knows the user. A key that this affects has not had its turn. */
  private reconsider(): void {
    for (const [identity, algorithm] of [...this.early].reverse()) {
      if (identity.key === undefined || this.algorithmsFor(identity.key)[0] === algorithm) continue;
      this.queue.unshift(...this.queue.splice(this.queue.indexOf(identity), 1));
      this.untried++;
    }
    this.early.clear();
  }

  private take(): Identity | undefined {
    const identity = this.untried > 0 ? this.queue.shift() : undefined;
    if (identity === undefined) return undefined;
    this.untried--;
    this.queue.push(identity);
    return identity;
  }

  /** Undefined if nothing was sent. */
  private async offer(identity: Identity): Promise<Finish | undefined> {
    const { dialogue, secure } = this.login;
    const { key } = identity;
    if (key === undefined) return this.offerUnseen(identity);
    const [algorithm] = this.algorithmsFor(key);
    if (algorithm === undefined) return undefined;
    this.note("Offering public key", identity);

    // A signed request that is refused costs one try, as a refused question does, and saves a round trip if not.
    const ready = secure.toleratesPipelining ? await identity.openUnattended?.() : undefined;
    if (ready) return this.sendSigned(identity, key, ready);

    dialogue.send(dialogue.request("publickey").boolean(false).string(algorithm).string(key.blob));
    return async () => {
      const reply = await dialogue.receive(PK_OK);
      if (reply.kind !== "message") return reply;
      reply.fields.string(); // algorithm
      if (!reply.fields.string().equals(key.blob))
        throw reply.fields.malformed("it accepts a key that was not offered");
      this.note("Server accepts key", identity);
      const opened = await identity.open();
      return opened && (await this.sendSigned(identity, key, opened))?.();
    };
  }

  /** A file that does not show its public key has to be opened before the server can be asked. */
  private async offerUnseen(identity: Identity): Promise<Finish | undefined> {
    const { context, settings } = this.login;
    context.log.debug(`Trying private key: ${identity.name}`);
    const opened = await identity.open();
    if (opened === undefined) return undefined;
    const objection = objectionTo(opened.key, identity.source, settings);
    if (objection === undefined) return this.sendSigned(identity, opened.key, opened);
    context.log.debug(`Skipping key ${identity.name} - ${objection}`);
    return undefined;
  }

  private async sendSigned(identity: Identity, key: PublicKey, opened: OpenedKey): Promise<Finish | undefined> {
    const { dialogue, context } = this.login;
    try {
      dialogue.send(await this.signedRequest(key, opened));
    } catch (error) {
      if (error instanceof AbortError) throw error;
      const what = `${key.label} "${printableLine(identity.name)}"${identity.source === "agent" ? " from agent" : ""}`;
      context.log.error(`sign_and_send_pubkey: signing failed for ${what}: ${describeError(error)}`);
      return undefined;
    }
    return async () => {
      const verdict = await dialogue.verdict();
      if (verdict.kind === "success" || verdict.partial) await opened.accepted?.();
      return verdict;
    };
  }

  private async signedRequest(key: PublicKey, opened: OpenedKey): Promise<Writer> {
    const { dialogue, secure, settings, context } = this.login;
    if (!opened.key.plainBlob.equals(key.plainBlob)) throw new Error("the certificate is for another key");
    const canBind = secure.extensions.get("publickey-hostbound@openssh.com")?.toString() === "0";
    const hostKey = canBind && settings.pubkeyAuthentication !== "unbound" ? secure.hostProof?.key : undefined;
    const method = hostKey ? "publickey-hostbound-v00@openssh.com" : "publickey";
    const allowed = this.algorithmsFor(key);
    for (let algorithm = allowed.shift(); algorithm !== undefined;) {
      context.log.debug3(`sign_and_send_pubkey: using ${method}, signing using ${algorithm}`);
      const request = dialogue.request(method).boolean(true).string(algorithm).string(key.blob);
      if (hostKey) request.string(hostKey.blob);
      const signed = new Writer().string(secure.sessionId).raw(request.finish()).finish();
      const signature = await opened.signer.sign(signed, plainAlgorithm(algorithm));
      const used = new Reader(signature, "signature").text();
      if (used === plainAlgorithm(algorithm)) return request.string(signature);
      // An old agent signs with SHA-1 whatever it is asked for, which will do only if both sides allow that.
      const at = allowed.findIndex((name) => plainAlgorithm(name) === used);
      [algorithm] = at < 0 ? [] : allowed.splice(at, 1);
    }
    throw new Error("signature algorithm not supported");
  }

  /** In the user's order of preference. */
  private algorithmsFor(key: PublicKey): string[] {
    const { secure, settings, context } = this.login;
    const possible = signatureAlgorithmsFor(key);
    const release = openSshRelease(secure.serverVersion);
    const announced = secure.extensions.get("server-sig-algs")?.toString().split(",");
    // OpenSSH 7.4 takes these without saying so, and before 7.8 certificates had only their first name.
    if (release === 704) announced?.push("rsa-sha2-256", "rsa-sha2-512");
    const negotiable = key.plainType === "ssh-rsa" && !(key.certificate && release > 0 && release < 708);
    const algorithms = settings.pubkeyAcceptedAlgorithms.filter((name) =>
      negotiable && announced ? possible.includes(name) && announced.includes(plainAlgorithm(name)) : name === key.type,
    );
    if (algorithms.length === 0) context.log.debug("send_pubkey_test: no mutual signature algorithm");
    return algorithms;
  }

  private note(event: string, identity: Identity): void {
    const { context, settings } = this.login;
    if (context.log.shows("DEBUG1")) context.log.debug(`${event}: ${describeIdentity(identity, settings)}`);
  }
}
