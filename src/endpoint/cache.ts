/** dd's `nocache`: keeping a copy out of the page cache. */
import { dropCache } from "../../ffi/io.ts";
import { callFailure } from "../failure.ts";
import { MiB, roundDown } from "../units.ts";
import type { Port } from "./port.ts";

/** The kernel drops only whole folios that are clean, so each request reaches back over the one before. */
const STEP: number = 2 * MiB;

/** Call after each read or write of `latest` bytes, with `moved` bytes done since `origin`. */
export function dropBehind(fd: number, origin: bigint, moved: number, latest: number): void {
  const before = roundDown(moved - latest, STEP);
  if (roundDown(moved, STEP) === before) return;
  const from = Math.max(0, before - STEP);
  dropCache(fd, origin + BigInt(from), BigInt(moved - from));
}

/** Drops what a run has covered, or everything after `origin` if `length` is 0. Only that request can fail. */
export function dropAll(port: Port, origin: bigint, length: number, mustSucceed: boolean): void {
  if (!port.flags.includes("nocache")) return;
  const result = dropCache(port.fd, origin, BigInt(length));
  if (result < 0 && mustSucceed) throw callFailure("dropCache", port.name, result);
}
