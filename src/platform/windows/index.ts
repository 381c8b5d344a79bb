// Windows 10 and later: its parts, and what it has little or nothing of.
import { Socket } from "node:net";
import { SshError } from "../../base/errors.js";
import { loadKoffi } from "../ffi.js";
import type { FdPassing, Network, Platform, Received } from "../interfaces.js";
import * as terminal from "./console.js";
import * as descriptors from "./descriptors.js";
import * as lifecycle from "./lifecycle.js";
import * as localSockets from "./named-pipes.js";
import * as paths from "./paths.js";
import * as privacy from "./privacy.js";
import * as programs from "./programs.js";
import { bind, win32 } from "./win32.js";

function cannotPass(): never {
  throw new SshError("EUNAVAILABLE", "Windows cannot pass a descriptor from one program to another");
}

function receive(socket: Socket | number): Promise<Received> {
  if (typeof socket === "number") cannotPass();
  return new Promise((resolve) => {
    const take = (data?: unknown): void => {
      socket.pause().off("data", take).off("close", take);
      resolve({ data: Buffer.isBuffer(data) ? data : Buffer.alloc(0), descriptors: [] });
    };
    if (socket.destroyed) take();
    else socket.on("data", take).on("close", take).resume();
  });
}

const fdPassing: FdPassing = {
  available: false,
  receive,
  streamOf: (fd, use) => new Socket({ fd, readable: true, writable: true, ...use }),
  close: cannotPass,
  ...{ send: cannotPass, descriptorOf: cannotPass, duplicate: cannotPass, socketPair: cannotPass, pipe: cannotPass },
  ...{ runAfterExit: cannotPass, signalResize: cannotPass, makeNonBlocking: cannotPass, peerOf: cannotPass },
};

const freeAddresses = win32<[unknown], void>("ws2_32", "void FreeAddrInfoW(void *list)");

const network: Network = {
  canonicalName(host) {
    const [AI_CANONNAME, ADDRINFO_BYTES, NAME_OFFSET] = [2, 48, 24];
    const hints = Buffer.alloc(ADDRINFO_BYTES);
    hints.writeInt32LE(AI_CANONNAME);
    const list: unknown[] = [null];
    const lookUp = bind("ws2_32", "int GetAddrInfoW(str16 host, void *service, void *hints, _Out_ void **list)");
    return new Promise((resolve) => {
      lookUp.async(host, null, hints, list, (error: unknown, status: number) => {
        // koffi does not keep a buffer alive for the length of a call. This use of it does.
        hints.fill(0);
        if (error || status !== 0) return resolve(undefined);
        resolve((loadKoffi().decode(list[0], NAME_OFFSET, "str16") as string | null) ?? undefined);
        freeAddresses(list[0]);
      });
    });
  },
  // Windows marks packets by the administrator's policy alone, and a pipe's buffer is set when it is made.
  setTypeOfService: () => undefined,
  setSendBuffer: () => undefined,
  widenSendBuffer: () => undefined,
  openTun() {
    throw new SshError("EUNAVAILABLE", "Tunnel interfaces are not supported on Windows");
  },
};

export const windows: Platform = {
  system: "windows",
  ...{ paths, privacy, programs, terminal, lifecycle, localSockets, descriptors, fdPassing, network },
};
