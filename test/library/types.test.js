// The declarations, as a project that depends on the package compiles against them.
import assert from "node:assert/strict";
import { symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { ROOT, run } from "../support/run.js";
import { project } from "./support.js";

const ORDINARY = `
  import { type Client, connect, netssh, SshError } from "tssh";
  export async function use(): Promise<unknown> {
    await using client: Client = await connect("host", { options: { Port: 22, Compression: true } });
    const output: Buffer = (await client.run("true", { input: "" })).stdout;
    const code: number | null = (await (await client.exec("true")).setIdleTimeout(1).exit).code;
    // @ts-expect-error A port is a number.
    await client.openStream({ port: "80" });
    await using listener: netssh.Listener = await netssh.listen("socket");
    for await (const stream of listener) await stream.setDeadline(new Date()).close();
    return [output, code, (error: unknown) => error instanceof SshError && error.code === "EAUTH"];
  }
`;

/** What an added member, overload or error code would break in a program written for version 0.1.0. */
const FRAGILE = `
  import { Duplex } from "node:stream";
  import { connect, netssh } from "tssh";
  import type { Channel, Client, Listener, Prompt, RunOptions, RunResult, SshErrorCode } from "tssh";
  const never = (): never => { throw new Error(); };
  const closing = { close: async () => {}, [Symbol.asyncDispose]: async () => {} };
  class FakeChannel extends Duplex implements Channel { setIdleTimeout() { return this; } }
  class FakeStream extends FakeChannel implements netssh.Stream {
    setReadDeadline = never; setWriteDeadline = never; setDeadline = never; close = never;
  }
  const listener: Listener = { ...closing, port: 1, accept: async () => new FakeChannel(), [Symbol.asyncIterator]: never };
  export const daemon: netssh.Listener = { ...closing, accept: async () => new FakeStream(), [Symbol.asyncIterator]: never };
  export const fake: Client = {
    ...closing, closed: Promise.resolve(undefined), exec: never, shell: never, subsystem: never,
    run: async (command) => ({ stdout: Buffer.from(command.trim()), stderr: Buffer.of(), code: 0, signal: null }),
    openStream: async () => new FakeChannel(), listen: async () => listener,
  };
  export async function wrap(options?: RunOptions): Promise<RunResult[]> {
    const client = await connect("host");
    const bound = client.run.bind(client);
    const inferred: Awaited<ReturnType<typeof client.run>> = await client.run("true", options);
    return [inferred, await bound("true"), ...(await Promise.all(["a"].map((line) => client.run(line))))];
  }
  export const codes: Record<SshErrorCode, 1> = {
    EUSAGE: 1, ECONFIG: 1, ENOTFOUND: 1, ECONNECT: 1, ETIMEDOUT: 1, EPROTOCOL: 1, ENEGOTIATION: 1, EHOSTKEY: 1, EKEY: 1,
    EAUTH: 1, ECHANNEL: 1, EFORWARD: 1, EMUX: 1, ECLOSED: 1, EIO: 1, ELIMIT: 1, EUNAVAILABLE: 1,
  };
  export const kinds: Record<Prompt["kind"], 1> = {
    password: 1, passphrase: 1, pin: 1, challenge: 1, hostkey: 1, confirm: 1, permission: 1,
  };
`;

const WHOLE = `
  import { get } from "node:http";
  import { connect, ExitError, netssh, type SshClient } from "tssh";
  export async function use(via: SshClient): Promise<unknown> {
    const client = await connect("host", { via, privateKey: Buffer.of(), hostKey: ["a"], log: console.log });
    const text: string = (await client.run(["ls"], { encoding: "utf8", cwd: "/", check: true })).stdout;
    const bytes: Buffer = (await client.run(["ls"], { timeout: 1 })).stdout;
    // @ts-expect-error With an encoding, the output is text.
    const wrong: Buffer = (await client.run("ls", { encoding: "utf8" })).stdout;
    await using tunnel = await client.forward({ port: 80 });
    get({ port: tunnel.port, agent: client.httpAgent({ keepAlive: true }) });
    (await client.openStream({ port: 1 })).setNoDelay().setTimeout(1).unref();
    const names: string[] = await (await client.sftp()).readdir(".");
    const { address } = (await (await netssh.listen("socket", { log: console.log })).accept()).remoteAddr();
    return [text, bytes, wrong, names, address, (error: unknown) => error instanceof ExitError && error.result.code];
  }
`;

const NEWEST = `
  import { connect, runEach } from "tssh";
  export async function use(): Promise<unknown> {
    const client: Awaited<ReturnType<typeof connect>> = await connect("host", { hostKey: async ({ key }) => key === "" });
    const reply: Response = await client.fetch("https://db", { agent: client.httpsAgent({ ca: "" }) });
    await client.run("ls", { sudo: { password: "" }, encoding: "utf8", onStdout: (text) => text.trim() });
    await client.run("ls", { onStderr: (bytes) => bytes.readUInt8() });
    runEach(["a"], "ls", { encoding: "utf8", onStdout: (text, host) => host + text.trim() });
    await client.shell({ timeout: 1 });
    const sftp = await client.sftp();
    await sftp.mkdir("a", 0o700);
    await sftp.writeFile("a/b", "", { flag: "a" });
    sftp.createReadStream("a/b", "hex").pipe(sftp.createWriteStream("a/c", { encoding: "hex" }));
    for (const name of await sftp.readdir("a", { recursive: true })) await sftp.remove(name, { force: true });
    await using tunnel = await client.listen({ port: 0 }, { to: { port: (await client.forward("socks")).port } });
    await using file = await (await client.sftp()).open("a", "r+");
    const { bytesRead } = await file.read(Buffer.alloc(1), 0, 1, 0);
    for await (const result of runEach(["a"], "ls", { encoding: "utf8" })) if (!result.error) result.stdout.trim();
    // @ts-expect-error Only run decodes its output.
    await client.exec("ls", { encoding: "utf8" });
    return [reply, tunnel.port, bytesRead];
  }
`;

test("the declarations type-check programs, as ES modules and as CommonJS, and catch their mistakes", async () => {
  const dir = project();
  const files = {
    "use.mts": ORDINARY,
    "use.cts": ORDINARY,
    "fragile.mts": FRAGILE,
    "whole.mts": WHOLE,
    "newest.mts": NEWEST,
  };
  for (const [name, program] of Object.entries(files)) writeFileSync(join(dir, name), program);
  symlinkSync(join(ROOT, "node_modules/@types"), join(dir, "node_modules/@types"));
  const flags = ["--noEmit", "--strict", "--module", "nodenext", "--target", "es2022", "--types", "node"];
  const compiler = join(ROOT, "node_modules/typescript/bin/tsc");
  const { code, stdout } = await run(process.execPath, [compiler, ...flags, ...Object.keys(files)], { cwd: dir });
  assert.deepEqual({ code, stdout }, { code: 0, stdout: "" });
});
