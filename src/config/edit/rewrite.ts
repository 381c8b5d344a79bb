// Replaces a file in one step. The draft beside it, made exclusively, is also the lock that makes editors take turns.
import * as fs from "node:fs";
import { basename, dirname, isAbsolute } from "node:path";
import { bytesToText, textToBytes } from "../../base/bytes.js";
import { SshError, describeError, errorCode } from "../../base/errors.js";
import { decodeText, encodeText } from "../../base/text-file.js";
import { sleep } from "../../base/time.js";
import { refuse } from "../keywords/row.js";

/** A draft this old was left by a process that died. */
const ABANDONED_AFTER_MS = 10_000;
const POLL_MS = 15;
const MAX_ATTEMPTS = 20;
const MAX_LINKS = 40;

/** Where a path's symbolic links lead. Nothing need be there yet. */
function followLinks(path: string): string {
  for (let links = 0; links < MAX_LINKS; links++) {
    if (!fs.lstatSync(textToBytes(path), { throwIfNoEntry: false })?.isSymbolicLink()) return path;
    const target = bytesToText(fs.readlinkSync(textToBytes(path), "buffer"));
    path = isAbsolute(target) ? target : `${dirname(path)}/${target}`;
  }
  return refuse(`${path}: too many levels of symbolic links`);
}

async function claim(draftPath: Buffer): Promise<number> {
  for (;;) {
    try {
      return fs.openSync(draftPath, "wx", 0o600);
    } catch (error) {
      if (errorCode(error) !== "EEXIST") throw error;
    }
    const made = fs.lstatSync(draftPath, { throwIfNoEntry: false })?.mtimeMs ?? Date.now();
    if (Math.abs(Date.now() - made) > ABANDONED_AFTER_MS) fs.rmSync(draftPath, { force: true });
    else await sleep(POLL_MS);
  }
}

function contentsOf(path: Buffer): { stats: fs.Stats | undefined; bytes: Buffer } {
  const stats = fs.statSync(path, { throwIfNoEntry: false });
  return { stats, bytes: stats ? fs.readFileSync(path) : Buffer.alloc(0) };
}

function isStillAt(path: Buffer, fd: number): boolean {
  return fs.lstatSync(path, { bigint: true, throwIfNoEntry: false })?.ino === fs.fstatSync(fd, { bigint: true }).ino;
}

/** False if another program got in the way. It is synchronous, so that no signal's handler cuts it short. */
function replace(path: string, draftPath: Buffer, draft: number, change: (text: string) => string): boolean {
  const target = textToBytes(path);
  const { stats, bytes } = contentsOf(target);
  const decoded = decodeText(bytes);
  if (!encodeText(decoded.text, decoded).equals(bytes)) refuse(`${path} ends in the middle of a character`);
  fs.writeFileSync(draft, encodeText(change(decoded.text), decoded));
  const made = fs.fstatSync(draft);
  if (stats && (made.uid !== stats.uid || made.gid !== stats.gid)) fs.fchownSync(draft, stats.uid, stats.gid);
  fs.fchmodSync(draft, stats ? stats.mode & 0o7777 : 0o600);
  fs.fsyncSync(draft);
  // A text editor knows nothing of the lock.
  if (!contentsOf(target).bytes.equals(bytes) || !isStillAt(draftPath, draft)) return false;
  fs.renameSync(draftPath, target);
  return true;
}

async function attempt(path: string, change: (text: string) => string): Promise<boolean> {
  // With its leading dot, the draft escapes `Include folder/*`.
  const draftPath = textToBytes(`${dirname(path)}/.${basename(path)}.tssh-draft`);
  const draft = await claim(draftPath);
  try {
    return replace(path, draftPath, draft, change);
  } finally {
    if (isStillAt(draftPath, draft)) fs.unlinkSync(draftPath);
    fs.closeSync(draft);
  }
}

/** Keeps the file's encoding, mode, owner and links to it, and makes it if it is not there. `change` may run again. */
export async function rewrite(path: string, change: (text: string) => string): Promise<void> {
  try {
    const stats = fs.statSync(textToBytes(path), { throwIfNoEntry: false });
    if (stats && !stats.isFile()) refuse(`Cannot edit ${path}: it is not a regular file`);
    if (stats) fs.accessSync(textToBytes(path), fs.constants.W_OK);
    for (let tries = 0; tries < MAX_ATTEMPTS; tries++) if (await attempt(followLinks(path), change)) return;
  } catch (cause) {
    if (errorCode(cause) === undefined || cause instanceof SshError) throw cause;
    throw new SshError("EIO", `Cannot edit ${path}: ${describeError(cause)}`, { cause });
  }
  throw new SshError("EIO", `Cannot edit ${path}: other programs keep changing it`);
}
