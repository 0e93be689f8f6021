/** The system's libblkid, which reads file system labels where udev has not. */
import { type Pointer, toArrayBuffer } from "bun:ffi";
import { cString, textOf } from "./bytes.ts";
import { lazyLibrary } from "./libc.ts";

const blkid = lazyLibrary(["libblkid.so.1"], {
  blkid_do_safeprobe: { args: ["ptr"], returns: "i32" },
  blkid_free_probe: { args: ["ptr"], returns: "void" },
  blkid_new_probe_from_filename: { args: ["ptr"], returns: "ptr" },
  blkid_probe_lookup_value: { args: ["ptr", "ptr", "ptr", "ptr"], returns: "i32" },
});

/** Undefined without a label, the library, or permission to read the device. */
export function probeLabel(path: string): string | undefined {
  const library = blkid();
  const probe = library?.blkid_new_probe_from_filename(cString(path));
  if (!library || !probe) return undefined;
  const value = new BigUint64Array(new ArrayBuffer(8));
  const length = new BigUint64Array(new ArrayBuffer(8));
  const found =
    library.blkid_do_safeprobe(probe) === 0 &&
    library.blkid_probe_lookup_value(probe, cString("LABEL"), value, length) === 0;
  const withNul = found
    ? new Uint8Array(toArrayBuffer(Number(value[0]) as Pointer, 0, Number(length[0])))
    : undefined;
  const label = withNul && textOf(withNul.subarray(0, -1));
  library.blkid_free_probe(probe);
  return label;
}
