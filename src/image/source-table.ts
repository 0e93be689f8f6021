/** A source's partition table, read in the sector size that its contents show. */
import { type OpenFile, sectorSizeOf } from "../endpoint/file.ts";
import { peekableOf } from "../endpoint/peek.ts";
import type { Signals } from "../reporting.ts";
import { type PartitionTable, readPartitionTable } from "./partitions.ts";
import { sectorSizeOfMbr } from "./signatures.ts";

export interface SourceTable {
  readonly table: PartitionTable | undefined;
  /** Undefined for an MBR in a file whose partitions do not show it. */
  readonly sector: number | undefined;
}

/** A disk's own sector size is the least that is taken: an adapter may show 4096-byte sectors as 512. */
export function sourceTableOf(source: OpenFile, signals: Signals): SourceTable {
  const volume = peekableOf(source, signals);
  const own = sectorSizeOf(source);
  const table = readPartitionTable(volume.peek, volume.size, own);
  if (table?.kind !== "MBR") return { table, sector: own };
  const shown = sectorSizeOfMbr(volume);
  if (shown === undefined && source.kind !== "disk") return { table, sector: undefined };
  const sector = Math.max(own, shown ?? own);
  return { table: readPartitionTable(volume.peek, volume.size, sector), sector };
}
