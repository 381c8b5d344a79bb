// Paths as text, and the names of partial files. No path is tidied: `link/..` is not the folder that holds the link.
import { createHash, randomBytes } from "node:crypto";
import { bytesToText, textToBytes } from "../base/text.js";
import { SshError } from "../base/errors.js";
import type { FilePath } from "./types.js";

/** The system's own limit is lower nearly everywhere. */
const MAX_NAME_LENGTH = 1024;
/** No system has longer paths than Windows, with 32,767 characters. Two of these still fit one request. */
const MAX_PATH_LENGTH = 40_000;

export function childOf(folder: string, name: string): string {
  return folder === "" || folder.endsWith("/") ? folder + name : `${folder}/${name}`;
}

/** The rest of a path that is inside a folder: "" for the folder itself, and undefined for one outside it. */
export function pathBelow(folder: string, path: string): string | undefined {
  const start = childOf(folder, "");
  return childOf(path, "").startsWith(start) ? path.slice(start.length) : undefined;
}

/** Whether a name from a listing can only mean something inside its folder. */
export function isPlainName(name: string): boolean {
  return name !== "" && name !== "." && name !== ".." && name.length <= MAX_NAME_LENGTH && !/[/\0]/.test(name);
}

/** A caller's path. A NUL would end the server's SFTP process, for all its users, and so would too long a request. */
export function pathText(path: FilePath): string {
  const text = path instanceof Uint8Array ? bytesToText(Buffer.from(path)) : path;
  if (typeof text !== "string" || text.includes("\0")) {
    throw new SshError("EUSAGE", "A path must be a string or bytes, with no NUL in it");
  }
  if (text.length > MAX_PATH_LENGTH) {
    throw new SshError("EUSAGE", `A path must have at most ${MAX_PATH_LENGTH} characters`);
  }
  return text;
}

/** Leaves room for the rest within the 143 bytes that eCryptfs allows. */
const MAX_STEM_BYTES = 100;
const PARTIAL = /^\.(.*)\.[\da-f]{16}\.tssh-part$/is;

export function digestOf(facts: unknown): string {
  return createHash("sha256").update(JSON.stringify(facts)).digest("hex").slice(0, 16);
}

/** A file's name as it stands in those of its partial files. */
export function stemFor(name: string, partialTag: string | undefined): string {
  if (partialTag === undefined && textToBytes(name).length <= MAX_STEM_BYTES) return name;
  const start = bytesToText(textToBytes(name).subarray(0, MAX_STEM_BYTES - 17));
  return `${start.replace(/[\udc80-\udcff]+$/u, "")}-${digestOf([name, partialTag])}`;
}

/** The stamp is 16 hexadecimal digits. */
export function partialName(stem: string, stamp: string): string {
  return `.${stem}.${stamp}.tssh-part`;
}

export function stampOf(name: string): string {
  return name.split(".").at(-2) ?? "";
}

/** Undefined for a name that is not that of a partial file. */
export function stemOf(name: string): string | undefined {
  return PARTIAL.exec(name)?.[1];
}

/** A name that nobody else has, or can foresee. */
export function scratchPathIn(folder: string): string {
  return childOf(folder, partialName("", randomBytes(8).toString("hex")));
}
