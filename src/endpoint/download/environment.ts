/** What a download takes from the environment. */
import { stat } from "../../../ffi/files.ts";
import { usageFailure } from "../../failure.ts";

const DEFAULT_TIMEOUT_SECONDS = 30;

/** Where Debian, Fedora and SUSE keep the certificates that the system trusts. Bun reads none of these. */
const CA_BUNDLES: readonly string[] = [
  "/etc/ssl/certs/ca-certificates.crt",
  "/etc/pki/tls/certs/ca-bundle.crt",
  "/etc/ssl/ca-bundle.pem",
];

/** Among these are the switches that turn off the check of certificates, and that log requests with their passwords. */
const RUNTIME_SWITCH = /^(BUN_|NODE_(?!EXTRA_CA_CERTS$))/;

/** How long a server may stay silent. */
export function timeoutMs(): number {
  const seconds = Number(process.env.DJ_TIMEOUT || DEFAULT_TIMEOUT_SECONDS);
  if (!(seconds > 0 && Number.isFinite(seconds)))
    throw usageFailure("DJ_TIMEOUT", "must be a number of seconds above 0");
  return seconds * 1000;
}

function proxyFor(scheme: string): string | undefined {
  return process.env[`${scheme}_proxy`] || process.env[`${scheme.toUpperCase()}_PROXY`];
}

/** As NAME=VALUE, with `added` on top. */
export function fetcherEnvironment(added: Readonly<Record<string, string>>): string[] {
  const variables: Record<string, string | undefined> = {
    ...process.env,
    // Bun would pass over a SOCKS proxy in ALL_PROXY and connect directly. In these it is an error.
    http_proxy: proxyFor("http") || proxyFor("all"),
    https_proxy: proxyFor("https") || proxyFor("all"),
    SSL_CERT_FILE: process.env.SSL_CERT_FILE ?? CA_BUNDLES.find((path) => typeof stat(path) !== "number"),
    ...added,
  };
  return Object.entries(variables)
    .filter(([name, value]) => value !== undefined && !RUNTIME_SWITCH.test(name))
    .map(([name, value]) => `${name}=${value}`);
}
