-- Wireshark dissector for the bestqosd protocol, version 1. README.md, beside this file, is its specification.
--
--     tshark -X lua_script:proto/bestqosd.lua -r capture.pcap -O bestqosd
--
-- It shows signatures but does not verify them. An update appears in the frame that completes it.

local PORT, VERSION, SIGNATURE, WINDOW, MAX_UPDATE = 1021, 1, 33, 32, 1048576

local protocol = Proto("bestqosd", "bestqosd QoS Routing Protocol")

-- Each record lists its fields in wire order as "name:type". A trailing * is an array of that type.
local RECORDS = {
    packet = [[map cookie:uint echo:uint counter:uint hello:hello timing:timing ack:uint seq:uint data:bin close:str
        sizing:sizing lazy:bool padding:bin]],
    hello = [[map router:str life:uint dead_ms:uint grace_ms:uint mtu:uint mac:bin whole:bool udp:bool no_mpls:bool
        sizing:bool echoes:bool explicit:bool]],
    sizing = "array serial:uint arrived:bool",
    narrow = "array label:uint mtu:uint",
    timing = "array stamp_us:uint held_us:uint probes_seen:uint busy:bool",
    update = [[map forgotten:bool nodes:node_report* links:link_report* prefixes:prefixes_report* labels:advert*
        narrow:narrow* revised:revision* gone:uint* released:uint* probes:probe* traces:trace*
        outlines:outline_report* explicit:explicit synced:bool clean:bool]],
    node_report = "array fact:node used:bool flood_ms:uint",
    link_report = "array fact:link used:bool flood_ms:uint",
    prefixes_report = "array fact:prefixes used:bool flood_ms:uint",
    outline_report = "array fact:outline used:bool flood_ms:uint",
    node = "array router:str seq:uint life:uint metrics:str* tags:tag* relay_tables:bool",
    tag = "array name:str id:uint",
    link = [[array router:str seq:uint life:uint number:uint tail:str interface:str up:bool delay_us:uint
        bandwidth_kbps:uint cost:uint jitter_us:uint loss:uint policy:bin level:uint]],
    prefixes = "array router:str seq:uint part:uint prefixes:str*",
    outline = "array router:str seq:uint life:uint arcs:arc* drained:bool merges:bool",
    arc = "array number:uint tail:str delay_us:uint policy:bin",
    explicit = "map asks:ask* unasked:uint* grants:grant*",
    ask = "array serial:uint steps:step* life:uint policy:bin",
    step = "array number:uint tail:str",
    grant = "array serial:uint label:uint mtu:uint",
    advert = [[array label:uint destination:str via:str delay_us:uint bandwidth_kbps:uint cost:uint jitter_us:uint
        loss:uint policy:bin level:uint rank:uint mtu:uint retired:bool]],
    revision = [[array label:uint delay_us:uint bandwidth_kbps:uint cost:uint jitter_us:uint loss:uint level:uint
        retired:bool]],
    probe = [[map serial:uint destination:str policy:bin bound_us:uint along_delay:bool trail:str* delay_us:uint
        cost:uint best_cost:uint relay:advert returning:bool]],
    trace = "map serial:uint trail:str* labels:uint* hop:hop distance:uint",
    hop = "map router:str action:str labels:uint* interface:str group:way*",
    way = "map interface:str next_hop:str labels:uint* weight:uint",
}
local SCALARS = { uint = ProtoField.uint64, str = ProtoField.string, bin = ProtoField.bytes, bool = ProtoField.bool }

local fields = {
    version = ProtoField.uint8("bestqosd.version", "version"),
    key_id = ProtoField.uint8("bestqosd.key_id", "key id"),
    signature = ProtoField.bytes("bestqosd.signature", "signature"),
    update = ProtoField.none("bestqosd.update", "update"),
    segments = ProtoField.uint32("bestqosd.segments", "segments reassembled"),
    unknown = ProtoField.bytes("bestqosd.unknown", "unknown field"),
}
local function expert_info(name, text, group, severity)
    return ProtoExpert.new("bestqosd." .. name, text, expert.group[group], expert.severity[severity])
end
local experts = {
    malformed = expert_info("malformed", "Malformed", "MALFORMED", "ERROR"),
    other_version = expert_info("other_version", "Another version of the protocol", "UNDECODED", "WARN"),
    retransmission = expert_info("retransmission", "Retransmitted segment", "SEQUENCE", "NOTE"),
    missed = expert_info("missed", "The start of this update is not in the capture", "SEQUENCE", "WARN"),
}

local records = {}
for name, text in pairs(RECORDS) do
    local record = { shape = text:match("^%a+"), by_name = {} }
    local prefix = name == "packet" and "bestqosd." or "bestqosd." .. name .. "."
    for key, kind, star in text:gmatch("([%w_]+):([%w_]+)(%*?)") do
        local make = SCALARS[kind] or ProtoField.none
        local slot = { name = key, kind = kind, many = star == "*", field = make(prefix .. key, key) }
        record[#record + 1], record.by_name[key], fields[prefix .. key] = slot, slot, slot.field
    end
    records[name] = record
end
protocol.fields, protocol.experts = fields, experts

-- msgpack. Offsets count from 0, as a Tvb's do.

local MALFORMED = {}
local SIZED = {
    [0xc4] = { "bin", 1 }, [0xc5] = { "bin", 2 }, [0xc6] = { "bin", 4 },
    [0xc7] = { "ext", 1 }, [0xc8] = { "ext", 2 }, [0xc9] = { "ext", 4 },
    [0xd9] = { "str", 1 }, [0xda] = { "str", 2 }, [0xdb] = { "str", 4 },
    [0xdc] = { "array", 2 }, [0xdd] = { "array", 4 }, [0xde] = { "map", 2 }, [0xdf] = { "map", 4 },
}
local FIXED = {
    [0xc0] = { "nil", 0 }, [0xc2] = { "bool", 0 }, [0xc3] = { "bool", 0 },
    [0xca] = { "float", 4 }, [0xcb] = { "float", 8 },
    [0xcc] = { "uint", 1 }, [0xcd] = { "uint", 2 }, [0xce] = { "uint", 4 }, [0xcf] = { "uint", 8 },
    [0xd0] = { "int", 1 }, [0xd1] = { "int", 2 }, [0xd2] = { "int", 4 }, [0xd3] = { "int", 8 },
    [0xd4] = { "ext", 2 }, [0xd5] = { "ext", 3 }, [0xd6] = { "ext", 5 }, [0xd7] = { "ext", 9 },
    [0xd8] = { "ext", 17 },
}

-- A value's kind, where its contents start, and their size in bytes or items. Nothing if the bytes run out.
local function header(bytes, at)
    local first = bytes:byte(at + 1)
    if not first then return nil end
    if first < 0x80 then return "uint", at, 1 end
    if first < 0x90 then return "map", at + 1, first - 0x80 end
    if first < 0xa0 then return "array", at + 1, first - 0x90 end
    if first < 0xc0 then return "str", at + 1, first - 0xa0 end
    if first >= 0xe0 then return "int", at, 1 end
    if FIXED[first] then return FIXED[first][1], at + 1, FIXED[first][2] end
    if not SIZED[first] then error(MALFORMED) end
    local kind, width, size = SIZED[first][1], SIZED[first][2], 0
    if at + 1 + width > #bytes then return nil end
    for index = at + 2, at + 1 + width do size = size * 256 + bytes:byte(index) end
    return kind, at + 1 + width, kind == "ext" and size + 1 or size
end

-- Passes over up to `count` values. Returns where it stopped and how many are still to come.
local function skip(bytes, at, count)
    while count > 0 do
        local kind, start, size = header(bytes, at)
        if kind == "map" or kind == "array" then
            at, count = start, count - 1 + (kind == "map" and 2 * size or size)
        elseif kind and start + size <= #bytes then
            at, count = start + size, count - 1
        else
            break
        end
    end
    return at, count
end

local function value_end(bytes, at)
    local stop, missing = skip(bytes, at, 1)
    if missing > 0 then error(MALFORMED) end
    return stop
end

local add_record

local function add_scalar(source, tree, slot, kind, start, size, whole)
    local contents = source.bytes:sub(start + 1, start + size)
    if kind == "int" and contents:byte(1) < 0x80 then kind = "uint" end
    if kind ~= slot.kind then error(MALFORMED) end
    if kind == "bin" then
        local item = tree:add(slot.field, size > 0 and source.tvb(start, size) or source.tvb(start - 1, 0))
        if size == 0 then item:set_text(slot.name .. (slot.name == "policy" and ": everything" or ": empty")) end
        return contents
    end
    local value = contents
    if kind == "uint" then value = source.tvb(start, size):uint64() end
    if kind == "bool" then value = source.bytes:byte(start) == 0xc3 end
    tree:add(slot.field, whole, value)
    return value
end

-- Adds the value between `at` and `stop` to the tree, and returns it for the summary.
local function add_value(source, tree, slot, at, stop, is_item)
    local kind, start, size = header(source.bytes, at)
    if kind == "nil" then return nil end
    if slot.many and not is_item then
        if kind ~= "array" then error(MALFORMED) end
        local items = {}
        for _ = 1, size do
            local item_stop = value_end(source.bytes, start)
            items[#items + 1] = add_value(source, tree, slot, start, item_stop, true)
            start = item_stop
        end
        return items
    end
    local whole = source.tvb(at, stop - at)
    if SCALARS[slot.kind] then return add_scalar(source, tree, slot, kind, start, size, whole) end
    return add_record(source, tree:add(slot.field, whole), records[slot.kind], at)
end

function add_record(source, tree, record, at)
    local bytes, values = source.bytes, {}
    local kind, start, size = header(bytes, at)
    if kind ~= record.shape then error(MALFORMED) end
    for index = 1, size do
        local slot, value_at = record[index], start
        if kind == "map" then
            value_at = value_end(bytes, start)
            local key_kind, key_start = header(bytes, start)
            if key_kind ~= "str" then error(MALFORMED) end
            slot = record.by_name[bytes:sub(key_start + 1, value_at)]
        end
        local stop = value_end(bytes, value_at)
        if slot then
            values[slot.name] = add_value(source, tree, slot, value_at, stop)
        else
            tree:add(fields.unknown, source.tvb(start, stop - start))
        end
        start = stop
    end
    return values
end

local function add_message(tvb, tree, record, at)
    local source = { tvb = tvb, bytes = tvb:raw() }
    local fine, result = pcall(function()
        local values = add_record(source, tree, record, at)
        if value_end(source.bytes, at) < #source.bytes then error(MALFORMED) end
        return values
    end)
    if fine then return result end
    if result ~= MALFORMED then error(result) end
    tree:add_proto_expert_info(experts.malformed)
end

-- Reassembly runs on the first pass, in capture order, and leaves each frame's outcome in `frames`.

local streams, frames

function protocol.init()
    streams, frames = {}, {}
end

local function stream_of(from, to)
    local name = tostring(from) .. " " .. tostring(to)
    streams[name] = streams[name] or { early = {}, acked = 0, bytes = "", at = 0, missing = 1, segments = 0 }
    return streams[name]
end

local function starts_update(data)
    local kind, start = header(data, 0)
    if kind ~= "map" then return false end
    local key_kind, key_start, size = header(data, start)
    return key_kind == "str" and records.update.by_name[data:sub(key_start + 1, key_start + size)] ~= nil
end

local function lose_place(stream)
    stream.lost, stream.bytes, stream.at, stream.missing, stream.segments = true, "", 0, 1, 0
end

local function feed(stream, data, outcome)
    if stream.lost and not starts_update(data) then error(MALFORMED) end
    stream.lost, stream.bytes, stream.segments = false, stream.bytes .. data, stream.segments + 1
    while #stream.bytes > 0 do
        stream.at, stream.missing = skip(stream.bytes, stream.at, stream.missing)
        if stream.missing > 0 then
            if #stream.bytes > MAX_UPDATE then error(MALFORMED) end
            return
        end
        outcome[#outcome + 1] = { bytes = stream.bytes:sub(1, stream.at), segments = stream.segments }
        stream.bytes, stream.at, stream.missing, stream.segments = stream.bytes:sub(stream.at + 1), 0, 1, 1
    end
    stream.segments = 0
end

local function reassemble(stream, seq, data)
    local outcome = {}
    if not stream.next then
        stream.next = seq <= WINDOW and stream.acked == 0 and 1 or seq
        stream.lost = stream.next > 1
    end
    if seq < stream.next or stream.early[seq] then return { note = "retransmission" } end
    stream.early[seq] = data
    while next(stream.early) do
        if not stream.early[stream.next] then
            -- A segment that was acknowledged, or that is a window behind, will not be sent again.
            if stream.next > math.max(stream.acked, seq - WINDOW) then break end
            stream.next = math.huge
            for waiting in pairs(stream.early) do stream.next = math.min(stream.next, waiting) end
            lose_place(stream)
        end
        if not pcall(feed, stream, stream.early[stream.next], outcome) then
            outcome.note = stream.lost and "missed" or "malformed"
            lose_place(stream)
        end
        stream.early[stream.next], stream.next = nil, stream.next + 1
    end
    return outcome
end

local function number(value)
    return value and value:tonumber() or 0
end

local function add_stream(packet, pinfo, tree, words)
    if not pinfo.visited then
        local back = stream_of(packet.echo, packet.cookie)
        back.acked = math.max(back.acked, number(packet.ack))
        if number(packet.seq) > 0 then
            local stream = stream_of(packet.cookie, packet.echo)
            frames[pinfo.number] = reassemble(stream, number(packet.seq), packet.data or "")
        end
    end
    local outcome = frames[pinfo.number] or {}
    if outcome.note then tree:add_proto_expert_info(experts[outcome.note]) end
    for _, update in ipairs(outcome) do
        local tvb = ByteArray.new(update.bytes, true):tvb("Update")
        local branch = tree:add(fields.update, tvb())
        branch:add(fields.segments, update.segments):set_generated()
        local values = add_message(tvb, branch, records.update, 0) or {}
        for _, slot in ipairs(records.update) do
            local value = values[slot.name]
            if value then words[#words + 1] = slot.many and slot.name .. "=" .. #value or slot.name end
        end
    end
end

local function summary(packet)
    local words = {}
    if packet.close then
        words[1] = "close " .. packet.close
    elseif packet.hello then
        local kind = packet.counter and "keepalive" or packet.cookie and "greeting" or "hello"
        words[1] = kind .. " from " .. (packet.hello.router or "?")
    elseif packet.timing then
        words[1] = packet.timing.held_us and "timing answer" or "timing"
    elseif not packet.seq and not packet.ack then
        words[1] = "sign of life"
    end
    for _, name in ipairs({ "seq", "ack" }) do
        if packet[name] then words[#words + 1] = name .. "=" .. tostring(packet[name]) end
    end
    return words
end

function protocol.dissector(tvb, pinfo, root)
    pinfo.cols.protocol = "bestqosd"
    local tree = root:add(protocol, tvb())
    local body = tvb:len() > 2 and 2 + SIGNATURE * tvb(1, 1):uint() or math.huge
    local other_version = tvb:len() > 2 and tvb(0, 1):uint() ~= VERSION
    if other_version or body >= tvb:len() then
        tree:add_proto_expert_info(other_version and experts.other_version or experts.malformed)
        return
    end
    tree:add(fields.version, tvb(0, 1))
    for at = 2, body - 1, SIGNATURE do
        tree:add(fields.key_id, tvb(at, 1))
        tree:add(fields.signature, tvb(at + 1, SIGNATURE - 1))
    end
    local packet = add_message(tvb, tree, records.packet, body)
    if not packet then return end
    local words = summary(packet)
    -- An ICMP error quotes a datagram that was never delivered.
    if not pinfo.in_error_pkt then add_stream(packet, pinfo, tree, words) end
    pinfo.cols.info = table.concat(words, " ")
end

DissectorTable.get("udp.port"):add(PORT, protocol)
