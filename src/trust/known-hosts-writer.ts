// Changes known_hosts while other processes do too. Adding is one write in append mode, and takes no lock.
// Removing writes a draft beside the file and renames it into place; the draft, made exclusively, is the lock.
// Whoever adds waits for any draft to go, and adds again if the file was replaced without the new lines.
import { randomBytes } from "node:crypto";
import * as fs from "node:fs";
import { textToBytes } from "../base/bytes.js";
import { errorCode, SshError } from "../base/errors.js";
import { decodeText, encodeText } from "../base/text-file.js";
import { sleep } from "../base/time.js";
import { formatPublicKey } from "../keys/public-key.js";
import type { PublicKey } from "../keys/types.js";
import { entriesAddedBySsh, type Entry, hashName, HostRecords, parseKnownHosts } from "./known-hosts.js";

/** A draft this old was left by a process that died. */
const ABANDONED_AFTER_MS = 10_000;
const POLL_MS = 10;
const MAX_ATTEMPTS = 20;
const SALT_BYTES = 20;

export interface Addition {
  readonly names: readonly string[];
  readonly key: PublicKey;
}

/** Records keys under those of their names that lack them, in the file's own encoding and line ends. */
export async function addEntries(file: string, additions: readonly Addition[], hashed: boolean): Promise<void> {
  const path = textToBytes(file);
  for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
    const fd = fs.openSync(path, "a+", 0o644);
    try {
      const isFile = fs.fstatSync(fd).isFile();
      const held = isFile ? readFrom(fd, 0) : Buffer.alloc(0);
      appendWhole(fd, encodeAdditions(held, additions, hashed));
      if (!isFile) return;
      const draft = draftPath(fs.realpathSync.native(path, "buffer"));
      while (isBeingWritten(draft)) await sleep(POLL_MS);
      if (isAt(path, fd)) return;
    } finally {
      fs.closeSync(fd);
    }
  }
  throw keepsChanging();
}

function encodeAdditions(held: Buffer, additions: readonly Addition[], hashed: boolean): Buffer {
  const { text, encoding } = isMixed(held) ? { text: held.toString(), encoding: "utf8" as const } : decodeText(held);
  const lines = additions.flatMap(({ names, key }) => {
    const entries = text.includes(key.blob.toString("base64")) ? parseKnownHosts(text, "") : [];
    const lacking = names
      .map((name) => new HostRecords(name, entries))
      .filter((records) => records.judge(key).status !== "known")
      .map(({ name }) => name);
    if (lacking.length === 0) return [];
    const hosts = hashed ? lacking.map((name) => hashName(name, randomBytes(SALT_BYTES))) : [lacking.join(",")];
    return hosts.map((field) => `${field} ${formatPublicKey(key)}`);
  });
  if (lines.length === 0) return Buffer.alloc(0);
  const lineEnd = lineEndOf(text);
  if (text !== "" && !text.endsWith(lineEnd.slice(-1))) lines.unshift("");
  return encodeText(lines.join(lineEnd) + lineEnd, { encoding, bom: false });
}

/** UTF-16 with plain bytes after it, which more UTF-16 might not line up with. */
function isMixed(held: Buffer): boolean {
  const decoded = decodeText(held);
  return decoded.encoding !== "utf8" && (held.length % 2 === 1 || entriesAddedBySsh(decoded, "").length > 0);
}

function lineEndOf(text: string): string {
  return /\r?\n/.exec(text)?.[0] ?? (text.slice(0, -1).includes("\r") ? "\r" : "\n");
}

/** If the disk fills part of the way, the part is taken back. */
function appendWhole(fd: number, bytes: Buffer): void {
  const sizeBefore = fs.fstatSync(fd).size;
  let written = 0;
  try {
    while (written < bytes.length) written += fs.writeSync(fd, bytes, written);
  } catch (error) {
    if (written > 0 && fs.fstatSync(fd).size === sizeBefore + written) fs.ftruncateSync(fd, sizeBefore);
    throw error;
  }
}

/** Removes the lines that `unwanted` picks. All other bytes, the mode, the owner and any symbolic link stay. */
export async function removeEntries(path: string, unwanted: (entry: Entry) => boolean): Promise<void> {
  const target = fs.realpathSync.native(textToBytes(path), "buffer");
  for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
    const draft = await claimDraft(draftPath(target));
    try {
      if (replace(target, draft, unwanted)) return;
    } finally {
      if (isAt(draftPath(target), draft)) fs.unlinkSync(draftPath(target));
      fs.closeSync(draft);
    }
  }
  throw keepsChanging();
}

async function claimDraft(path: Buffer): Promise<number> {
  for (;;) {
    try {
      return fs.openSync(path, "ax", 0o600);
    } catch (error) {
      if (errorCode(error) !== "EEXIST") throw error;
    }
    if (isBeingWritten(path)) await sleep(POLL_MS);
    else if (fs.lstatSync(path, { throwIfNoEntry: false }) && !isBeingWritten(path)) fs.rmSync(path, { force: true });
  }
}

/** False if another process replaced the file or the draft meanwhile. Synchronous, so that no exit cuts it short. */
function replace(target: Buffer, draft: number, unwanted: (entry: Entry) => boolean): boolean {
  const old = fs.openSync(target, "r+");
  try {
    const held = readFrom(old, 0);
    if (isMixed(held)) throw new SshError("EIO", "It mixes UTF-16 with plain text, so no line was removed");
    const { text, encoding, bom } = decodeText(held);
    const doomed = new Set(parseKnownHosts(text, "").flatMap((entry) => (unwanted(entry) ? entry.line : [])));
    if (doomed.size === 0) return true;
    const kept = text
      .split(lineEndOf(text) === "\r" ? /(?<=\r)/ : /(?<=\n)/)
      .filter((_, index) => !doomed.has(index + 1));
    appendWhole(draft, encodeText(kept.join(""), { encoding, bom }));
    const { mode, uid, gid } = fs.fstatSync(old);
    const made = fs.fstatSync(draft);
    if (made.uid !== uid || made.gid !== gid) fs.fchownSync(draft, uid, gid);
    fs.fchmodSync(draft, mode & 0o7777);
    fs.fsyncSync(draft);

    // ssh appends with no regard for the draft: carry over what it adds, up to the rename and just after.
    const late = readFrom(old, held.length);
    appendWhole(draft, late);
    if (!isAt(target, old) || !isAt(draftPath(target), draft)) return false;
    fs.renameSync(draftPath(target), target);
    appendWhole(draft, readFrom(old, held.length + late.length));
    return true;
  } finally {
    fs.closeSync(old);
  }
}

function readFrom(fd: number, position: number): Buffer {
  const bytes = Buffer.alloc(Math.max(0, fs.fstatSync(fd).size - position));
  let length = 0;
  for (let got = 1; got > 0 && length < bytes.length; length += got) {
    got = fs.readSync(fd, bytes, length, bytes.length - length, position + length);
  }
  return bytes.subarray(0, length);
}

function draftPath(target: Buffer): Buffer {
  return Buffer.concat([target, Buffer.from(".tssh-draft")]);
}

function isBeingWritten(draft: Buffer): boolean {
  const stats = fs.lstatSync(draft, { throwIfNoEntry: false });
  return stats !== undefined && Math.abs(Date.now() - stats.mtimeMs) < ABANDONED_AFTER_MS;
}

/** Whether a path still leads to an open file. */
function isAt(path: Buffer, fd: number): boolean {
  const named = fs.statSync(path, { bigint: true, throwIfNoEntry: false });
  const open = fs.fstatSync(fd, { bigint: true });
  return named?.ino === open.ino && named.dev === open.dev;
}

function keepsChanging(): SshError {
  return new SshError("EIO", "Other programs keep replacing the file");
}
