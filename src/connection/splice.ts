import type { Duplex } from "node:stream";
import type { Channel } from "./channel.js";

/**
 * Joins a channel to a socket, which must allow half-open use. End of file and back-pressure pass both ways,
 * and the one is closed when the other is.
 */
export function splice(channel: Channel, socket: Duplex): void {
  let batch: Buffer[] = [];
  let peerHasClosed = false;
  // The packets of one network read go out in one system call.
  const flush = (): void => {
    const chunks = batch;
    const last = chunks.pop();
    batch = [];
    if (last === undefined) return;
    const bytes = chunks.reduce((sum, chunk) => sum + chunk.length, last.length);
    if (socket.destroyed) return channel.consumed(bytes);
    socket.cork();
    for (const chunk of chunks) socket.write(chunk);
    socket.write(last, () => channel.consumed(bytes));
    socket.uncork();
  };

  const finish = (): void => {
    // Unread input would turn the close into a reset, which may cost the other end the last of its data.
    socket.resume();
    socket.end(() => socket.destroy());
  };

  socket.on("data", (chunk: Buffer) => peerHasClosed || channel.write(chunk) || !channel.open || socket.pause());
  socket.on("end", () => peerHasClosed || channel.end());
  // The close that follows an error tells the peer.
  socket.on("error", () => undefined);
  socket.on("close", () => (peerHasClosed ? channel.destroy() : channel.close()));
  channel.attach({
    data: (chunk) => batch.push(chunk) === 1 && queueMicrotask(flush),
    eof: () => {
      flush();
      socket.end();
    },
    drain: () => socket.resume(),
    // The channel stays open until the socket has taken its data, or the process could exit with some unwritten.
    peerClosed: () => {
      peerHasClosed = true;
      channel.discardUnsent();
      flush();
      finish();
    },
    close: (error) => {
      flush();
      if (error) socket.destroy();
      else finish();
    },
  });
  if (socket.destroyed) channel.close();
  else if (socket.readableEnded) channel.end();
  else socket.resume();
}
