-- `route_twocopies`, a route for memcached's routelib. pool.lua uses it; this file needs no edits.
--
-- A request goes to the key's primary, and then to its replica. Because every request takes those
-- two steps in that order, both nodes see a connection's requests in the order they were sent.
-- Either node may be down, or may lack the item because it has come back empty. The other node's
-- answer then counts.
--
-- luacheck: read globals mcp register_route_handlers
-- luacheck: globals route_twocopies_conf route_twocopies_start

local function set_of(...)
    local set = {}
    for _, member in ipairs { ... } do
        set[member] = true
    end
    return set
end

local READS = set_of(mcp.CMD_GET, mcp.CMD_GETS, mcp.CMD_MG, mcp.CMD_ME)
local META = set_of(mcp.CMD_MG, mcp.CMD_MS, mcp.CMD_MD, mcp.CMD_MA)
local NO_ITEM = set_of(mcp.MCMC_CODE_END, mcp.MCMC_CODE_NOT_FOUND, mcp.MCMC_CODE_NOT_STORED)
-- The most times that one request is sent to one node: two writes, and a deletion after each.
local MOST_SENDS = 4

-- A node that sends an error, such as for a value that is too large, is not down.
local function is_down(reply)
    return not reply:ok() and not (reply:raw_string() or ""):find("^[%u_]*ERROR")
end

local function lacks_item(reply)
    return reply:ok() and NO_ITEM[reply:code()]
end

local function succeeded(reply)
    return reply:ok() and not lacks_item(reply) and reply:code() ~= mcp.MCMC_CODE_EXISTS
end

-- A copy of a meta request without one of its flags.
local function without_flag(request, flag)
    local start, flags = request:raw_line():match("^(%S+ +%S+)(.*)")
    return mcp.request(start .. flags:gsub(" " .. flag .. "%S*", "") .. "\r\n", request)
end

-- A copy of a request without its CAS token.
local function without_token(request)
    if request:command() ~= mcp.CMD_CAS then
        return without_flag(request, "C")
    end
    local key_to_length = request:raw_line():match("^cas( +%S+ +%S+ +%S+ +%S+)")
    return mcp.request("set" .. key_to_length .. "\r\n", request)
end

local function deletion_of(request)
    local is_base64 = META[request:command()] and request:has_flag("b")
    return mcp.request("md " .. request:key() .. (is_base64 and " b\r\n" or "\r\n"))
end

-- Given what both nodes replied to a request, returns the client's reply: the primary's, unless
-- only the replica could answer or had the item.
local function choose(first, second)
    if is_down(first) or (lacks_item(first) and not is_down(second)) then
        return second
    end
    return first
end

-- The same for a write. A node that missed the write may hold an outdated copy, which is deleted:
-- it may only have lost its connection for a moment, or another client may just have created the
-- item, between this request's two steps.
local function settle(request, primary, replica, first, second)
    if (is_down(first) or lacks_item(first)) and succeeded(second) then
        primary(deletion_of(request))
    elseif is_down(second) and succeeded(first) then
        replica(deletion_of(request))
    end
    return choose(first, second)
end

-- Each function below serves one kind of request. `primary` and `replica` send a request to that
-- node, and return its reply.

local function read(request, primary, replica)
    local first = primary(request)
    return (is_down(first) or lacks_item(first)) and choose(first, replica(request)) or first
end

local function write(request, primary, replica)
    local first = primary(request)
    return settle(request, primary, replica, first, replica(request))
end

-- Each node has its own CAS tokens. So the node that serves reads checks the token, and if that is
-- the primary, the replica gets the write without it.
local function compare_and_write(request, primary, replica)
    local copy = without_token(request)
    local first = primary(request)
    if succeeded(first) then
        return settle(request, primary, replica, first, replica(copy))
    elseif is_down(first) or lacks_item(first) then
        return settle(request, primary, replica, first, replica(request))
    end
    return first
end

-- An `add` must fail if either node has the item, or a restart would hand out a lock twice.
local function add(request, primary, replica)
    local first = primary(request)
    if not succeeded(first) and not is_down(first) then
        return first
    end
    local second = replica(request)
    if succeeded(first) and second:code() == mcp.MCMC_CODE_NOT_STORED then
        primary(deletion_of(request))
        return second
    end
    return settle(request, primary, replica, first, second)
end

-- The flag N creates a missing item. It applies only if neither node has the item, or one copy of
-- a counter would start again.
local function write_or_create(request, primary, replica)
    local reply = write(without_flag(request, "N"), primary, replica)
    return lacks_item(reply) and write(request, primary, replica) or reply
end

local function kind_of(request)
    local command = request:command()
    if command == mcp.CMD_CAS then
        return compare_and_write
    elseif command == mcp.CMD_ADD then
        return add
    elseif META[command] then
        if command == mcp.CMD_MS and select(2, request:flag_token("M")) == "E" then
            return add
        elseif command ~= mcp.CMD_MG and request:has_flag("C") then
            return compare_and_write
        elseif request:has_flag("N") then
            return write_or_create
        elseif request:has_flag("T") then
            return write
        end
    end
    return READS[command] and read or write
end

function route_twocopies_conf(options)
    return options
end

function route_twocopies_start(options, route, generator)
    -- The proxy lets a request use each handle only once, so a pool needs several.
    local primaries, replicas = {}, {}
    for send = 1, MOST_SENDS do
        primaries[send] = generator:new_handle(options.child_primary)
        replicas[send] = generator:new_handle(options.child_replica)
    end
    -- A context serves one request at a time.
    local function new_server(context)
        local sends = {}
        local function sender(handles)
            return function(request)
                sends[handles] = sends[handles] + 1
                return context:enqueue_and_wait(request, handles[sends[handles]])
            end
        end
        local primary, replica = sender(primaries), sender(replicas)
        return function(request)
            sends[primaries], sends[replicas] = 0, 0
            return kind_of(request)(request, primary, replica)
        end
    end
    generator:ready { n = route:label(), f = new_server }
end

register_route_handlers { "twocopies" }
