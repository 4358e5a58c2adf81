import cluster from 'node:cluster'
import { fstatSync } from 'node:fs'
import { open, type FileHandle } from 'node:fs/promises'
import type { Server } from 'node:net'

/** One listening socket's row in Linux's table of TCP sockets. All reading happens on the thread pool. */
export interface SocketTable {
  /** How many connections wait to be accepted, or undefined if the row cannot be read. Never rejects. */
  readonly queueLength: () => Promise<number | undefined>
  readonly close: () => void
}

const PAGE_BYTES = 4096
/** Listening sockets, in state 0A, come first in the table, so a scan stops at any other. */
const OTHER_STATE = /^ *\d+: \S+ \S+ (?!0A)\w\w /m

/** The inode tells our socket from others on the same port. Node has no public way to the descriptor. */
function inodeOf (server: Server): number | undefined {
  try {
    return fstatSync((server as unknown as { _handle: { fd: number } })._handle.fd).ino
  } catch {
    return undefined
  }
}

/** Gives undefined where the queue cannot be seen, or is not this process's alone. */
export function openSocketTable (server: Server): SocketTable | undefined {
  const isNode = process.versions.bun === undefined && process.versions.deno === undefined
  const address = server.address()
  if (process.platform !== 'linux' || !isNode || cluster.isWorker || typeof address === 'string') return
  const inode = inodeOf(server)
  if (!address || !inode) return

  const path = address.family === 'IPv6' ? '/proc/net/tcp6' : '/proc/net/tcp'
  // After the state come tx_queue:rx_queue, two timer fields, uid, timeout and inode.
  const ourRow = new RegExp(`^.* 0A \\w{8}:(\\w{8}) \\S+ \\S+ +\\d+ +\\d+ ${inode} `, 'm')
  let opened: Promise<FileHandle> | undefined
  let isClosed = false
  /** Where the row was last time. The kernel writes only as much of the table as is asked for. */
  let place: { position: number, length: number } | undefined

  async function read (position: number, length: number): Promise<string> {
    if (isClosed) return ''
    const file = await (opened ??= open(path))
    const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(length), 0, length, position)
    return buffer.toString('latin1', 0, bytesRead)
  }

  async function scan (): Promise<RegExpExecArray | null> {
    for (let text = ''; !OTHER_STATE.test(text);) {
      const page = await read(text.length, PAGE_BYTES)
      if (page === '') break
      text += page
      const row = ourRow.exec(text)
      if (!row) continue
      place = { position: row.index, length: row[0].length }
      return row
    }
    return null
  }

  function release (): void {
    opened?.then((file) => file.close()).catch(() => {})
    opened = undefined
  }

  return {
    async queueLength () {
      try {
        const inPlace = place && ourRow.exec(await read(place.position, place.length))
        const row = inPlace ?? await scan()
        return row ? parseInt(row[1]!, 16) : undefined
      } catch {
        release()
      }
    },
    close () {
      isClosed = true
      release()
    }
  }
}
