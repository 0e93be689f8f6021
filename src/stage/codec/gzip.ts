/** gzip, and the bare deflate streams inside a zip. */
import { coderOver, zlib } from "./built-in.ts";
import type { Codec, Coder } from "./codec.ts";

export function deflateDecoder(): Coder {
  return coderOver(zlib().createInflateRaw(), zlib().constants.Z_FINISH, false);
}

export const GZIP: Codec = {
  name: "gzip",
  suffix: "gz",
  magic: /^1f8b08/,
  decoder: () => coderOver(zlib().createGunzip(), zlib().constants.Z_FINISH, false),
  encoder: () => coderOver(zlib().createGzip(), zlib().constants.Z_FINISH, true),
};
