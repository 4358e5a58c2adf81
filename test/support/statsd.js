const NAME = /([A-Za-z][\w.]{0,199})/
const VALUES = /((?::(?:0|[1-9]\d*)(?:\.\d{0,5}[1-9])?)+)/
const TYPE_AND_TAGS = /\|(d|h|ms|c|g)(?:\|#([^|]+))?/
const ORIGIN = /(?:\|c:([^|]+))?(?:\|e:([^|]+))?(?:\|card:(\w+))?/
const LINE = new RegExp(`^${NAME.source}${VALUES.source}${TYPE_AND_TAGS.source}${ORIGIN.source}$`)

/** The Agent's grammar, narrowed to what the plugin should write: no sign, exponent, padding or empty part. */
export function parseDatagram (bytes) {
  if (bytes.length > 8192) throw new Error(`the Agent would cut a datagram of ${bytes.length} bytes`)
  return new TextDecoder('utf-8', { fatal: true }).decode(bytes).split('\n').map((text) => {
    const match = LINE.exec(text)
    if (!match || text.includes('\r')) throw new Error(`not a DogStatsD line: ${JSON.stringify(text)}`)
    const [, name, values, type, tagList, container, external, cardinality] = match
    const tags = tagList?.split(',') ?? []
    if (tags.some((tag) => tag === '' || tag.length > 200)) throw new Error(`bad tag in ${JSON.stringify(text)}`)
    return { name, values: values.slice(1).split(':').map(Number), type, tags, container, external, cardinality }
  })
}
