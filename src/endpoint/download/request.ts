/** A GET that follows redirects, and the words for what can go wrong with one. */

import type { Signals } from "../../reporting.ts";
import { isHttp, percentDecoded, shownUrl } from "./address.ts";
import type { Order } from "./fetcher.ts";
import { Dropped, startTransfer, type Transfer } from "./transfer.ts";

const MOST_REDIRECTS = 20;
const REDIRECTS: readonly number[] = [301, 302, 303, 307, 308];

/** A server's own phrase is never shown: it could repeat the query, or drive the terminal. */
const PHRASES: Readonly<Record<number, string>> = {
  400: "Bad Request",
  401: "Unauthorized",
  403: "Forbidden",
  404: "Not Found",
  407: "Proxy Authentication Required",
  410: "Gone",
  429: "Too Many Requests",
  500: "Internal Server Error",
  502: "Bad Gateway",
  503: "Service Unavailable",
  504: "Gateway Timeout",
};

const CAUSES: readonly (readonly [RegExp, string])[] = [
  [/^ECONNREFUSED$/, "the connection was refused"],
  [/^(ECONNRESET|EPIPE)$/, "the connection was lost"],
  [/^(ENOTFOUND|EAI_)/, "the host name could not be resolved"],
  [/^(ETIMEDOUT|E(HOST|NET)UNREACH)$/, "the host could not be reached"],
  [/CERT|SIGNATURE|ISSUER/, "the certificate was not accepted"],
  [/^UnsupportedProxyProtocol$/, "only http and https proxies can be used"],
];

export interface Reply extends Transfer {
  /** Where the redirects led. */
  readonly url: URL;
}

export function statusWords(status: number): string {
  return `HTTP ${status} ${PHRASES[status] ?? ""}`.trimEnd();
}

function errorWords(code: string, status: number): string {
  if (status !== 0) return `the proxy answered ${statusWords(status)}`;
  const cause = CAUSES.find(([pattern]) => pattern.test(code))?.[1] ?? "the request failed";
  return /^\w+$/.test(code) ? `${cause} (${code})` : cause;
}

function authorization({ username, password }: URL): Order["headers"] {
  if (username === "" && password === "") return {};
  return { Authorization: `Basic ${percentDecoded(`${username}:${password}`).toString("base64")}` };
}

/** A password goes on only to the origin that it was given for. */
function redirected(from: URL, location: string): URL {
  // Header values come as Latin-1, one character a byte.
  const ascii = location.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
  const to = URL.parse(ascii, from.href);
  if (!to || !isHttp(to)) throw new Dropped("redirects to something that is no http or https URL");
  if (from.protocol === "https:" && to.protocol === "http:")
    throw new Dropped(`redirects from https to ${to.origin}, which is not secure`);
  if (to.origin === from.origin && to.username === "" && to.password === "") {
    to.username = from.username;
    to.password = from.password;
  }
  return to;
}

/** Gives a response of any status but a redirect. Throws `Dropped` if there is none. */
export function httpGet(start: URL, fields: Order["headers"], signals: Signals): Reply {
  let url = start;
  for (let redirects = 0; redirects <= MOST_REDIRECTS; redirects++) {
    const headers = { "User-Agent": "dj", "Accept-Encoding": "identity", ...authorization(url), ...fields };
    const transfer = startTransfer(shownUrl(url) + url.search, headers, signals);
    const { status, error } = transfer;
    const location = REDIRECTS.includes(status) ? transfer.headers.location : undefined;
    if (error === undefined && location === undefined) return { ...transfer, url };
    transfer.end();
    if (location === undefined) throw new Dropped(errorWords(error ?? "", status));
    url = redirected(url, location);
  }
  throw new Dropped(`more than ${MOST_REDIRECTS} redirects`);
}
