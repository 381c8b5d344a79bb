// go-netssh's handshake: the listener says HELO, and the dialler BEGIN.
import type { Readable } from "node:stream";
import { bytesToText } from "../base/bytes.js";
import { printableLine } from "../base/printable.js";
import { readPreamble } from "../forward/preamble.js";
import { ProtocolError } from "./errors.js";

const MESSAGE_BYTES = 31;

type Message = "SSHCON_HELO" | "SSHCON_BEGIN" | "SSHCON_PROXY_ERROR";

export function encodeMessage(message: Message): Buffer {
  return Buffer.from(message.padEnd(MESSAGE_BYTES, "\0"));
}

/** Rejects at the first wrong byte, as a peer that speaks something else may never send a whole message. */
export function readMessage(input: Readable, ...expected: Message[]): Promise<Message> {
  return readPreamble(input, (bytes) => {
    const start = bytes.subarray(0, MESSAGE_BYTES);
    const value = expected.find((message) => start.equals(encodeMessage(message).subarray(0, start.length)));
    if (value !== undefined) return start.length < MESSAGE_BYTES ? undefined : { value, length: MESSAGE_BYTES };
    const shown = printableLine(bytesToText(start).replace(/\0+$/, ""));
    throw new ProtocolError(`Unknown banner "${shown}" in place of ${expected[0]}`);
  });
}
