/** Which codec serves which format. */
import { dataFailure } from "../failure.ts";
import type { Emit } from "../memory.ts";
import type { Compression, StagePlan } from "../plan.ts";
import { bzip2Decoder } from "./bzip2.ts";
import { type Codec, codecStage } from "./codec.ts";
import { passThrough } from "./convert.ts";
import { afterHead } from "./head.ts";
import type { Stage, StageContext } from "./stage.ts";
import { lzmaLibrary, xzDecoder, xzEncoder } from "./xz.ts";
import { zipDecoder } from "./zip.ts";
import { gzipDecoder, gzipEncoder, zstdDecoder, zstdEncoder } from "./zlib.ts";

export type Format = Compression | "bzip2" | "zip";

type MakeCodec = (checkpoint: () => void) => Codec;

const ENCODERS: Readonly<Record<Compression, MakeCodec>> = { gzip: gzipEncoder, zstd: zstdEncoder, xz: xzEncoder };

const DECODERS: Readonly<Record<Format, MakeCodec>> = {
  gzip: gzipDecoder,
  zstd: zstdDecoder,
  xz: xzDecoder,
  bzip2: bzip2Decoder,
  zip: zipDecoder,
};

const MAGIC_BYTES = 10;

/** Goes by content alone. A zstd stream may open with a skippable frame, as those of pzstd do. */
export function formatOf(head: Buffer): Format | undefined {
  const hex = head.toString("hex", 0, MAGIC_BYTES);
  if (hex.startsWith("1f8b08")) return "gzip";
  if (/^(28b52ffd|5.2a4d18)/.test(hex)) return "zstd";
  if (hex.startsWith("fd377a585a00")) return "xz";
  if (/^425a683[1-9]/.test(hex)) return "bzip2";
  return /^504b(0304|0506)/.test(hex) ? "zip" : undefined;
}

/** Fails now for a library that the stages are sure to need, so that no output is created first. */
export function requireLibraries(stages: readonly StagePlan[]): void {
  if (stages.some((stage: StagePlan): boolean => stage.kind === "compress" && stage.format === "xz")) lzmaLibrary();
}

export function compressStage(format: Compression, emit: Emit, context: StageContext): Stage {
  return codecStage(
    ENCODERS[format]((): void => context.watch.checkpoint()),
    format,
    emit,
    context,
  );
}

export function decompressStage(rawAllowed: boolean, emit: Emit, context: StageContext): Stage {
  return afterHead(MAGIC_BYTES, (head: Buffer): Stage => {
    const format = formatOf(head);
    if (format)
      return codecStage(
        DECODERS[format]((): void => context.watch.checkpoint()),
        format,
        emit,
        context,
      );
    if (!rawAllowed) throw dataFailure(context.name, "not gzip, zstd, xz, bzip2 or zip data");
    return passThrough(emit);
  });
}
