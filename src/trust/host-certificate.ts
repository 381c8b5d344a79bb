import type { Certificate } from "../keys/types.js";

/** Why a certificate from a trusted authority does not vouch for a host; undefined if it does. */
export function certificateFault(
  certificate: Certificate,
  host: string,
  allowedAlgorithms: readonly string[],
): string | undefined {
  const { kind, validAfter, validBefore, principals, criticalOptions, signatureAlgorithm } = certificate;
  const now = BigInt(Math.floor(Date.now() / 1000));
  if (kind !== "host") return "not a host certificate";
  if (now < validAfter) return "not yet valid";
  if (now >= validBefore) return "expired";
  // One with no principals is good for every host of its authority (PROTOCOL.certkeys).
  if (principals.length > 0 && !principals.includes(host)) return "name is not a listed principal";
  if (criticalOptions.size > 0) return "it has critical options, and none is defined for hosts";
  if (!allowedAlgorithms.includes(signatureAlgorithm)) {
    return `it is signed with ${signatureAlgorithm}, which CASignatureAlgorithms does not allow`;
  }
  return undefined;
}
