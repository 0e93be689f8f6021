/** What the headers of a response say about its body and about the file, by RFC 9110. */
import type { Answer, HeaderFields } from "./fetcher.ts";

/** The bytes of the file that a body holds. */
export interface Part {
  readonly start: number;
  /** Undefined where only the end of the body will tell. */
  readonly end: number | undefined;
  /** Of the whole file. */
  readonly size: number | undefined;
}

/** A header that changes whenever the file does, and so can go in If-Range. */
export interface Validator {
  readonly field: "etag" | "last-modified";
  readonly value: string;
}

export function isChunked(headers: HeaderFields): boolean {
  return /(^|,)\s*chunked\s*$/i.test(headers["transfer-encoding"] ?? "");
}

/** Undefined unless the status is 200, or 206 with a range of a file of known size. */
export function partOf({ status, headers }: Answer): Part | undefined {
  if (status === 200) {
    const length = isChunked(headers) ? "" : (headers["content-length"] ?? "");
    const size = /^\d{1,15}$/.test(length) ? Number(length) : undefined;
    return { start: 0, end: size, size };
  }
  const range = /^bytes (\d{1,15})-(\d{1,15})\/(\d{1,15})$/i.exec(headers["content-range"] ?? "");
  if (status !== 206 || !range) return undefined;
  const [start, last, size] = [Number(range[1]), Number(range[2]), Number(range[3])];
  return start <= last && last < size ? { start, end: last + 1, size } : undefined;
}

/** A weak tag does not count. Nor does a date within the present second, in which the file could change again. */
export function validatorOf({
  etag,
  date = "",
  "last-modified": modified = "",
}: HeaderFields): Validator | undefined {
  if (etag !== undefined) return /^"[!#-~]*"$/.test(etag) ? { field: "etag", value: etag } : undefined;
  const settled = /^[ -~]+$/.test(modified) && Date.parse(date) - Date.parse(modified) >= 1000;
  return settled ? { field: "last-modified", value: modified } : undefined;
}

/** A 206 may leave the date out. One that names another version comes from a server that ignores If-Range. */
export function isSameVersion({ status, headers }: Answer, { field, value }: Validator): boolean {
  return headers[field] === value || (status === 206 && field === "last-modified" && headers[field] === undefined);
}
