// Pieces of login scripts for test/support/scripted-server.js.
import { byte, fieldsOf, pack, startScriptedServer } from "../support/scripted-server.js";

export const failure = (methods, partial = false) => pack(byte(51), methods, partial);
export const banner = (text) => pack(byte(53), text, "");
export const SUCCESS = byte(52);

/** The next login request: its method, and a reader of the rest. */
export async function nextRequest(peer) {
  const fields = fieldsOf(await peer.receive(50));
  const [, , method] = [fields.text(), fields.text(), fields.text()];
  return { method, fields };
}

/** Asks keyboard-interactive questions, and gives the answers. */
export async function question(peer, prompts, { title = "", instruction = "", echo = false } = {}) {
  peer.send(pack(byte(60), title, instruction, "", prompts.length, ...prompts.flatMap((prompt) => [prompt, echo])));
  const fields = fieldsOf(await peer.receive(61));
  return Array.from({ length: fields.uint32() }, fields.text);
}

/** Ends the login well, and runs the command as "echo in". */
export async function admit(peer) {
  peer.send(SUCCESS);
  const session = await peer.acceptSession();
  peer.send(pack(byte(94), session.id, "in\n"));
  await peer.endSession(session);
}

/** A server for the test `t`, whose script starts when keys have been exchanged. */
export async function serve(t, script, options) {
  const server = await startScriptedServer(async (peer) => {
    await peer.greet();
    // NEWKEYS and the extensions leave in one write, or a busy machine could let the login start between them.
    peer.tamper = (payload) => {
      if (payload[0] === 21) {
        peer.socket.cork();
        process.nextTick(() => peer.socket.uncork());
      }
      return [payload];
    };
    await peer.exchangeKeys();
    await script(peer);
  }, options);
  t.after(server.stop);
  return server;
}

/** The same, but the script starts when the server has listed `methods`. */
export function serveMethods(t, methods, script, options) {
  const listThen = async (peer) => {
    await peer.acceptService();
    await nextRequest(peer);
    peer.send(failure(methods));
    await script(peer);
  };
  return serve(t, listThen, options);
}
