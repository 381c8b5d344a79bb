// Local services and clients for the forwarding tests.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { stop, waitFor } from "../support/run.js";

const optionsFor = (address) => {
  if (typeof address === "number") return { host: "127.0.0.1", port: address };
  return typeof address === "string" ? { path: address } : address;
};

/** Listens at a port, a path or {host, port} until the test ends. Resolves to the port or path. */
export async function serve(t, onSocket, address = 0) {
  const sockets = new Set();
  const server = createServer({ allowHalfOpen: true }, (socket) => {
    sockets.add(socket.on("error", () => {}));
    onSocket(socket);
  });
  await once(server.listen({ ...optionsFor(address), backlog: 2048 }), "listening");
  t.after(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return server.address().port ?? address;
}

export const echo = (t, address) => serve(t, (socket) => socket.pipe(socket), address);

export async function dial(address) {
  const socket = connect({ ...optionsFor(address), allowHalfOpen: true });
  await once(socket, "connect");
  return socket.on("error", () => {});
}

/** All that comes until the end of file, or a reset. */
export function readAll(socket) {
  const chunks = [];
  return new Promise((resolve) => {
    const done = () => resolve(Buffer.concat(chunks));
    socket.on("data", (chunk) => chunks.push(chunk));
    socket.on("end", done).on("close", done);
  });
}

/** Sends `data`, half-closes, and resolves to the whole answer. */
export async function exchange(address, data) {
  return readAll((await dial(address)).end(data));
}

export const ask = async (address, text) => String(await exchange(address, text));

/** Starts tssh with a session that lasts until its stdin ends, and waits until its forwards are in place. */
export async function startForwarding(t, server, flags, options) {
  const client = server.startTssh([...flags, "server", "echo ready; cat"], options);
  t.after(() => stop(client));
  await waitFor(() => client.output.stdout.includes("ready") || client.exitCode !== null, "the session");
  if (client.exitCode !== null) throw new Error(`tssh exited ${client.exitCode}: ${client.output.stderr}`);
  return client;
}

export const stderrShows = (client, pattern) => waitFor(() => pattern.exec(client.output.stderr), String(pattern));

const portBytes = (port) => Buffer.of(port >> 8, port & 0xff);
const bytesOf = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));

/** What a SOCKS client sends, without waiting for the replies. */
export const socks = {
  v4: (address, port, user = "me") => bytesOf([4, 1], portBytes(port), address, `${user}\0`),
  v4a: (name, port, user = "me") => bytesOf([4, 1], portBytes(port), [0, 0, 0, 1], `${user}\0${name}\0`),
  greeting: Buffer.of(5, 2, 2, 0),
  /** `address` is 4 or 16 bytes, or a name. */
  v5(address, port) {
    const kind = typeof address === "string" ? [3, address.length] : [address.length === 4 ? 1 : 4];
    return bytesOf([5, 1, 0], kind, address, portBytes(port));
  },
};

/** The message that opens an X11 connection. */
export function x11Setup(cookie, { protocol = "MIT-MAGIC-COOKIE-1", bigEndian = false } = {}) {
  const number = (value) => (bigEndian ? portBytes(value) : portBytes(value).reverse());
  const padded = (field) => bytesOf(field, Buffer.alloc(-field.length & 3));
  const numbers = [11, 0, protocol.length, cookie.length, 0].map(number);
  return bytesOf(bigEndian ? "B\0" : "l\0", ...numbers, padded(protocol), padded(cookie));
}
