// A DNS server on 127.0.0.1, for a test's own network namespace. For each query it reads its part from a JSON file:
// {records: [hex], validated, truncate, alias, owner, wrongId, rcode}.
import dnsPacket from "dns-packet";
import { createSocket } from "node:dgram";
import { readFileSync } from "node:fs";
import { createServer } from "node:net";

// Records are given as raw bytes, so that they can be of kinds that dns-packet will not write.
Object.assign(dnsPacket.sshfp, dnsPacket.unknown);

function answer({ id, questions }, overUdp) {
  const part = JSON.parse(readFileSync(process.argv[2], "utf8"));
  const { name } = questions[0];
  const truncated = part.truncate && overUdp;
  const owner = part.owner ?? part.alias ?? name;
  const answers = [
    ...(part.alias ? [{ type: "CNAME", name, data: part.alias }] : []),
    ...part.records.map((hex) => ({ type: "SSHFP", name: owner, data: Buffer.from(hex, "hex") })),
  ];
  const flags = dnsPacket.RECURSION_AVAILABLE | (part.validated ? dnsPacket.AUTHENTIC_DATA : 0) | (part.rcode ?? 0);
  return {
    type: "response",
    id: part.wrongId ? id ^ 1 : id,
    flags: flags | (truncated ? dnsPacket.TRUNCATED_RESPONSE : 0),
    questions,
    answers: truncated ? [] : answers,
  };
}

const udp = createSocket("udp4").on("message", (query, { port, address }) => {
  udp.send(dnsPacket.encode(answer(dnsPacket.decode(query), true)), port, address);
});
const tcp = createServer((socket) => {
  socket.on("error", () => {});
  socket.once("data", (query) => socket.end(dnsPacket.streamEncode(answer(dnsPacket.streamDecode(query), false))));
});
udp.bind(53, "127.0.0.1", () => tcp.listen(53, "127.0.0.1", () => console.log("ready")));
