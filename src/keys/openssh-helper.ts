// Talks to ssh-sk-helper and ssh-keysign. Each reads one message, answers it and exits.
import { spawn } from "node:child_process";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { onAbort } from "../base/abort.js";
import { tieToProgram } from "../base/children.js";
import type { Context } from "../base/context.js";
import { describeError, SshError } from "../base/errors.js";
import { Reader } from "../wire/reader.js";
import { Writer } from "../wire/writer.js";

// Homebrew comes before /usr/libexec, as Apple's own ssh-sk-helper cannot reach USB tokens.
const FOLDERS = [
  ...["/usr/lib/openssh", "/usr/libexec/openssh", "/usr/lib/ssh", "/usr/lib64/misc"],
  ...["/opt/homebrew/opt/openssh/libexec", "/usr/local/opt/openssh/libexec", "/usr/libexec", "/usr/local/libexec"],
];
const MAX_OUTPUT_BYTES = 256 * 1024;

export interface HelperRequest {
  readonly program: string;
  /** The version of the helper's protocol, which starts each message. */
  readonly version: number;
  readonly body: Buffer;
  /** Becomes the helper's descriptor 3. */
  readonly descriptor?: number;
}

export function findHelper(name: string): string {
  const path = FOLDERS.map((folder) => join(folder, name)).find((each) => existsSync(each));
  if (path !== undefined) return path;
  throw new SshError("EUNAVAILABLE", `${name} was not found: install OpenSSH's client package, which has it`);
}

export async function askHelper(request: HelperRequest, context: Context): Promise<Reader> {
  const subject = `reply of ${request.program}`;
  const reply = new Reader(new Reader(await runHelper(request, context), subject).string(), subject);
  if (reply.byte() !== request.version) throw reply.malformed("another version of its protocol");
  return reply;
}

function runHelper({ program, version, body, descriptor }: HelperRequest, context: Context): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const child = spawn(program, [], { env: context.env, stdio: ["pipe", "pipe", "pipe", descriptor ?? "ignore"] });
    tieToProgram(child);
    const stop = (error: Error): void => {
      for (const stream of child.stdio) stream?.destroy();
      child.kill("SIGKILL");
      reject(error);
    };
    const release = onAbort(context.signal, stop);
    const output = { stdout: Buffer.alloc(0), stderr: Buffer.alloc(0) };
    for (const name of ["stdout", "stderr"] as const) {
      child[name]?.on("data", (chunk: Buffer) => {
        output[name] = Buffer.concat([output[name], chunk]);
        if (output[name].length > MAX_OUTPUT_BYTES) stop(new SshError("ELIMIT", `${program} wrote too much`));
      });
    }
    child.on("error", (cause) => stop(new SshError("EUNAVAILABLE", `Cannot run ${program}: ${describeError(cause)}`)));
    child.on("close", (status, killedBy) => {
      release();
      const said = output.stderr.toString().trim();
      if (status !== 0) {
        const ending = killedBy ? `it was ended by ${killedBy}` : `it exited with status ${status}`;
        return reject(new SshError("EKEY", `${program} failed: ${said || ending}`));
      }
      if (said !== "") context.log.debug(`${program}: ${said}`);
      resolve(output.stdout);
    });
    // A helper that refuses to work exits without reading, and its status tells of that.
    child.stdin?.on("error", () => undefined);
    child.stdin?.end(new Writer().string(new Writer().byte(version).raw(body).finish()).finish());
  });
}
