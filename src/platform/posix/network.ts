// Socket options, canonical names, and Linux's tun and tap interfaces.
import { closeSync, constants, openSync, readFileSync, readSync, writeSync } from "node:fs";
import type { Socket } from "node:net";
import { SshError, describeError, errorCode } from "../../base/errors.js";
import { POINTER_BYTES, libcFunction, loadKoffi } from "../ffi.js";
import type { TunDevice, TunHandler } from "../interfaces.js";
import { SOL_SOCKET, descriptorOf } from "./fd-passing.js";
import { IS_LINUX, IS_MACOS, attempt, ioctl, setSocketOption } from "./libc.js";
import { watchReadiness } from "./readiness.js";

const SO_SNDBUF = IS_LINUX ? 7 : 0x1001;
const IPPROTO_IP = 0;
const IP_TOS = IS_LINUX ? 1 : 3;
const IPPROTO_IPV6 = 41;
const IPV6_TCLASS = IS_LINUX ? 67 : IS_MACOS ? 36 : 61;

function setOption(socket: Socket, level: number, name: number, value: number): void {
  setSocketOption(descriptorOf(socket), level, name, value);
}

export function setTypeOfService(socket: Socket, value: number): void {
  if (socket.remoteFamily === "IPv6") setOption(socket, IPPROTO_IPV6, IPV6_TCLASS, value);
  else setOption(socket, IPPROTO_IP, IP_TOS, value);
}

export function setSendBuffer(socket: Socket, bytes: number): void {
  setOption(socket, SOL_SOCKET, SO_SNDBUF, bytes);
}

const WIDE_SEND_BUFFER_BYTES = 8 * 1024 * 1024;

/** Linux grants twice what is asked for, up to twice wmem_max, and then stops its own tuning, which ends at tcp_wmem. */
export function widenSendBuffer(socket: Socket): void {
  const lastOf = (name: string): number =>
    Number(readFileSync(`/proc/sys/net/${name}`, "utf8").trim().split("\t").at(-1));
  try {
    const bytes = Math.min(lastOf("core/wmem_max"), WIDE_SEND_BUFFER_BYTES);
    if (2 * bytes > lastOf("ipv4/tcp_wmem")) setSendBuffer(socket, bytes);
  } catch {
    // It is another system, or has no koffi. The buffer stays as it is.
  }
}

const AI_CANONNAME = 2;
const ADDRINFO_SIZE = 48;
// struct addrinfo starts with four ints and a padded length. Linux then has ai_addr before ai_canonname; all the
// others, Android among them, have it after.
const NAME_OFFSET = 16 + (process.platform === "linux" ? 2 : 1) * POINTER_BYTES;

const freeaddrinfo = libcFunction<[unknown], void>("void freeaddrinfo(void *list)");

export function canonicalName(host: string): Promise<string | undefined> {
  const koffi = loadKoffi();
  const getaddrinfo = koffi.load(null).func("int getaddrinfo(const char *, const char *, void *, _Out_ void **)");
  const hints = Buffer.alloc(ADDRINFO_SIZE);
  hints.writeInt32LE(AI_CANONNAME);
  const list: unknown[] = [null];
  return new Promise((resolve) => {
    getaddrinfo.async(host, null, hints, list, (error: unknown, status: number) => {
      if (error || status !== 0) return resolve(undefined);
      resolve((koffi.decode(list[0], NAME_OFFSET, "const char *") as string | null) ?? undefined);
      freeaddrinfo(list[0]);
    });
  });
}

// See Documentation/networking/tuntap in the source of Linux.
const CONTROL_DEVICE = "/dev/net/tun";
const TUNSETIFF = process.arch === "ppc64" ? 0x800454ca : 0x400454ca;
const [IFF_TUN, IFF_TAP, IFF_NO_PI] = [0x0001, 0x0002, 0x1000];
const [IFREQ_SIZE, NAME_SIZE] = [40, 16];
const LARGEST_PACKET = 65536 + 18;
/** So that a flood of packets leaves time for the connection. */
const PACKETS_PER_TURN = 64;

export function openTun(type: "tun" | "tap", unit: number | "any", handler: TunHandler): TunDevice {
  if (!IS_LINUX) throw new SshError("EUNAVAILABLE", "Tunnel interfaces are not supported on this platform");
  // A failure to load it must not leave the device open.
  loadKoffi();
  const { fd, name } = attachInterface(type, unit);
  const buffer = Buffer.allocUnsafe(LARGEST_PACKET);
  let open = true;

  const close = (): void => {
    if (!open) return;
    open = false;
    stopWatching();
    closeSync(fd);
  };
  const stopWatching = watchReadiness(fd, "readable", () => {
    try {
      for (let count = 0; open && count < PACKETS_PER_TURN; count++) {
        handler.packet(buffer.subarray(0, readSync(fd, buffer)));
      }
    } catch (error) {
      if (errorCode(error) === "EAGAIN") return;
      close();
      handler.failed(error);
    }
  });
  // A write fails if the interface is down, or the packet is malformed.
  return { name, write: (packet) => void attempt(() => open && writeSync(fd, packet)), close };
}

function attachInterface(type: "tun" | "tap", unit: number | "any"): { fd: number; name: string } {
  let fd: number;
  try {
    fd = openSync(CONTROL_DEVICE, constants.O_RDWR | constants.O_NONBLOCK);
  } catch (cause) {
    throw new SshError("EUNAVAILABLE", `Cannot open ${CONTROL_DEVICE}: ${describeError(cause)}`, { cause });
  }
  const request = Buffer.alloc(IFREQ_SIZE);
  if (unit !== "any") request.write(`${type}${unit}`, 0, NAME_SIZE - 1);
  new Uint16Array(request.buffer, request.byteOffset + NAME_SIZE, 1)[0] =
    (type === "tun" ? IFF_TUN : IFF_TAP) | IFF_NO_PI;
  try {
    ioctl(fd, TUNSETIFF, request);
  } catch (cause) {
    closeSync(fd);
    const what = unit === "any" ? `a ${type} interface` : `${type}${unit}`;
    throw new SshError("EUNAVAILABLE", `Cannot set up ${what}: ${describeError(cause)}`, { cause });
  }
  return { fd, name: request.toString("utf8", 0, request.indexOf(0)) };
}
