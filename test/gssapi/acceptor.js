// The server's side of GSSAPI for scripted servers. The library takes its credentials from this process's environment.
import koffi from "koffi";
import { createHash } from "node:crypto";
import { answerX25519, byte, fieldsOf, pack, sha256 } from "../support/scripted-server.js";

koffi.struct("token", { length: "size_t", value: "void *" });
const tokenOf = (value) => ({ length: value.length, value });
const bytesOf = ({ length, value }) => Buffer.from(length ? koffi.decode(value, "uint8_t", Number(length)) : []);

export const kexName = (oid) => `gss-curve25519-sha256-${createHash("md5").update(oid).digest("base64")}`;

export class Acceptor {
  established = false;
  /** Who the client is, and whether it handed over its credentials. */
  client;
  delegated = false;
  #handle = [null];
  #library;

  constructor(path) {
    this.#library = koffi.load(path, { deep: true });
  }

  /** gssapi-with-mic, after the service is accepted. Throws if the client's proof is wrong. */
  async acceptLogin(peer) {
    const { signed, fields } = await awaitMethod(peer, "gssapi-with-mic");
    fields.uint32();
    peer.send(pack(byte(60), [fields.string()]));
    while (!this.established) {
      const reply = this.#step(fieldsOf(await peer.receive(61)).string());
      if (reply.length > 0) peer.send(pack(byte(61), [reply]));
    }
    this.#verify(signed, fieldsOf(await peer.receive(66)).string());
    peer.send(byte(52));
  }

  async acceptKeyexLogin(peer) {
    const { signed, fields } = await awaitMethod(peer, "gssapi-keyex");
    this.#verify(signed, fields.string());
    peer.send(byte(52));
  }

  /** An `agree` for `exchangeKeys`. `alter` may change the parts of the last message. */
  agreeWith(peer, { hostKey, alter = (parts) => parts } = {}) {
    return async (transcript) => {
      const init = fieldsOf(await peer.receive(30));
      let token = this.#step(init.string());
      const clientValue = init.string();
      if (hostKey) peer.send(pack(byte(33), [hostKey]));
      while (!this.established) {
        peer.send(pack(byte(31), [token]));
        token = this.#step(fieldsOf(await peer.receive(31)).string());
        while (!this.established && token.length === 0) token = this.#step(fieldsOf(await peer.receive(31)).string());
      }
      const { serverValue, secret } = answerX25519(clientValue);
      const hash = sha256(transcript, pack([hostKey ?? Buffer.alloc(0)], [clientValue], [serverValue]), secret);
      const last = alter({ serverValue, mic: this.#sign(hash), token });
      const ending = last.token.length > 0 ? pack(true, [last.token]) : pack(false);
      peer.send(pack(byte(32), [last.serverValue], [last.mic], ending));
      return { secret, hash };
    };
  }

  #step(token) {
    const [reply, name, delegated, text] = [{}, [null], [null], {}];
    const parameters = "_Inout_ void **, void *, token *, void *, _Out_ void **, void *, _Out_ token *, _Out_ int *";
    const args = [this.#handle, null, tokenOf(token), null, name, null, reply, [0], null, delegated];
    this.established = this.#call("gss_accept_sec_context", `${parameters}, void *, _Out_ void **`, ...args) === 0;
    // Globus gives the name a step before the end.
    if (name[0]) {
      this.#call("gss_display_name", "void *, _Out_ token *, void *", name[0], text, null);
      this.client = bytesOf(text).toString();
    }
    this.delegated = Boolean(delegated[0]);
    return bytesOf(reply);
  }

  #sign(data) {
    const mic = {};
    this.#call("gss_get_mic", "void *, int, token *, _Out_ token *", this.#handle[0], 0, tokenOf(data), mic);
    return bytesOf(mic);
  }

  #verify(data, mic) {
    this.#call(
      "gss_verify_mic",
      "void *, token *, token *, void *",
      this.#handle[0],
      tokenOf(data),
      tokenOf(mic),
      null,
    );
  }

  #call(name, parameters, ...args) {
    const major = this.#library.func(`uint32_t ${name}(_Out_ uint32_t *, ${parameters})`)([0], ...args);
    if (major > 0xffff) throw new Error(`${name} gave status 0x${major.toString(16)}`);
    return major;
  }
}

/** Refuses every other method. `signed` is what the client's MIC must cover. */
async function awaitMethod(peer, wanted) {
  for (;;) {
    const fields = fieldsOf(await peer.receive(50));
    const [user, service, method] = [fields.text(), fields.text(), fields.text()];
    if (method === wanted) return { signed: pack([peer.sessionId], byte(50), user, service, method), fields };
    peer.send(pack(byte(51), wanted, false));
  }
}
