import type { Duplex } from "node:stream";
import type { Channel } from "./channel.js";

/**
 * Joins a channel to a socket, which must allow half-open use. End of file and back-pressure pass both ways,
 * and the one is closed when the other is.
 */
export function splice(channel: Channel, socket: Duplex): void {
  let batch: Buffer[] = [];
  // The packets of one network read go out in one system call.
  const flush = (): void => {
    const chunks = batch;
    const last = chunks.pop();
    batch = [];
    if (last === undefined || socket.destroyed) return;
    const bytes = chunks.reduce((sum, chunk) => sum + chunk.length, last.length);
    socket.cork();
    for (const chunk of chunks) socket.write(chunk);
    socket.write(last, () => channel.consumed(bytes));
    socket.uncork();
  };

  socket.on("data", (chunk: Buffer) => channel.write(chunk) || !channel.open || socket.pause());
  socket.on("end", () => channel.end());
  // The close that follows an error tells the peer.
  socket.on("error", () => undefined);
  socket.on("close", () => channel.close());
  channel.attach({
    data: (chunk) => batch.push(chunk) === 1 && queueMicrotask(flush),
    eof: () => {
      flush();
      socket.end();
    },
    drain: () => socket.resume(),
    close: (error) => {
      flush();
      if (error) return void socket.destroy();
      // Unread input would turn the close into a reset, which may cost the other end the last of its data.
      socket.resume();
      socket.end(() => socket.destroy());
    },
  });
  if (socket.destroyed) channel.close();
  else if (socket.readableEnded) channel.end();
  else socket.resume();
}
