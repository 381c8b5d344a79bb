// The first message of an X11 connection (X Window System Protocol, "Connection Setup"), which carries the cookie.
import { timingSafeEqual } from "node:crypto";
import { type Parsed, refusal } from "./preamble.js";

const HEADER_SIZE = 12;
const BIG_ENDIAN = 0x42;
const LITTLE_ENDIAN = 0x6c;

export interface X11Cookies {
  readonly protocol: string;
  /** Opens the display. It never leaves this machine. */
  readonly real: Buffer;
  /** What the server is given in its place; of the same length. */
  readonly substitute: Buffer;
}

function padded(length: number): number {
  return (length + 3) & ~3;
}

/** The setup message with the real cookie put in. Throws unless it holds the substitute. */
export function swapCookie(bytes: Buffer, { protocol, real, substitute }: X11Cookies): Parsed<Buffer> {
  if (bytes.length < HEADER_SIZE) return undefined;
  const order = bytes.readUInt8(0);
  if (order !== BIG_ENDIAN && order !== LITTLE_ENDIAN) throw refusal("X11 setup has a bad byte order");
  const sizeAt = (at: number): number => (order === BIG_ENDIAN ? bytes.readUInt16BE(at) : bytes.readUInt16LE(at));
  const name = Buffer.from(protocol);
  if (sizeAt(6) !== name.length || sizeAt(8) !== substitute.length)
    throw refusal("X11 setup has no cookie of our kind");

  const cookieAt = HEADER_SIZE + padded(name.length);
  const length = cookieAt + padded(substitute.length);
  if (bytes.length < length) return undefined;
  if (!name.equals(bytes.subarray(HEADER_SIZE, HEADER_SIZE + name.length))) {
    throw refusal("X11 setup has no cookie of our kind");
  }
  if (!timingSafeEqual(substitute, bytes.subarray(cookieAt, cookieAt + substitute.length))) {
    throw refusal("X11 setup has the wrong cookie");
  }
  const setup = Buffer.from(bytes.subarray(0, length));
  real.copy(setup, cookieAt);
  return { value: setup, length };
}
